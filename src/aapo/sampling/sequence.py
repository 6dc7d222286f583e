"""A completion while it is being sampled."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy
import torch
from torch import Tensor

from aapo.sampling.draw import uniforms
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest
from aapo.utils.storage import derive_seed


class Row:
    def __init__(self, index: int, request: SamplingRequest, place: int, options: SamplingParams) -> None:
        self.index, self.request, self.seed, self.options = index, request, request.seeds[place], options
        self.dialogue = request.dialogues[place] if request.dialogues else None
        self.ids: list[int] = []
        self.mask: list[int] = []
        self.logprobs: list[float] = []
        self.turn: list[int] = []  # what it has drawn since the last reply
        self.has_ended = self.is_cut_off = False
        self.pages: list[int] = []
        self.unread = 1  # its last tokens, which the model has yet to see

    @property
    def tokens(self) -> list[int]:
        return [*self.request.prompt, *self.ids]

    @property
    def length(self) -> int:
        return len(self.request.prompt) + len(self.ids)

    @property
    def room(self) -> int:
        """The tokens that it may still draw."""
        return 0 if self.has_ended else self.request.max_tokens - len(self.ids)

    @property
    def result(self) -> tuple[int, int, Completion]:
        finished, mask = self.has_ended and not self.is_cut_off, self.mask if self.dialogue else None
        return self.index, self.seed, Completion(self.ids, self.logprobs, finished, mask)

    @property
    def turn_seed(self) -> int:
        """For an engine that starts its random stream anew with each turn."""
        return derive_seed(self.seed, len(self.ids)) if self.ids else self.seed

    def take(self, tokens: Sequence[int], logprobs: Sequence[float]) -> None:
        """What was drawn after its end is dropped."""
        for token, logprob in zip(tokens, logprobs, strict=True):
            if self.room:
                self.ids.append(token)
                self.turn.append(token)
                self.mask.append(1)
                self.logprobs.append(logprob)
                self.has_ended, self.unread = self.options.ends(self.turn), 1

    def take_turn(self, turn: Completion) -> None:
        """A whole one, from an engine that has said itself where and why it ended."""
        self.ids += turn.ids
        self.mask += [1] * len(turn.ids)
        self.logprobs += turn.logprobs
        self.turn, self.has_ended = turn.ids, turn.finished

    def take_reply(self) -> None:
        """One that leaves no room to go on cuts the completion off."""
        assert self.dialogue is not None
        reply = self.dialogue.reply(self.request.max_tokens - len(self.ids))
        self.ids += reply
        self.mask += [0] * len(reply)
        self.turn, self.unread = [], self.unread + len(reply)
        self.has_ended = self.is_cut_off = not reply

    @cached_property
    def uniforms_T2(self) -> numpy.ndarray:
        return uniforms(self.seed, self.request.max_tokens).numpy()


def groups_of_rows(requests: Sequence[SamplingRequest], options: SamplingParams, most: int) -> Iterator[list[Row]]:
    """Rows that share a prompt, at most so many together."""
    for index, request in enumerate(requests):
        places = range(len(request.seeds))
        for start in places[::most]:
            yield [Row(index, request, place, options) for place in places[start : start + most]]


def all_rows(requests: Sequence[SamplingRequest], options: SamplingParams) -> list[Row]:
    return [row for group in groups_of_rows(requests, options, 1) for row in group]


def next_uniforms(rows: Sequence[Row], size: int, steps: int) -> Tensor:
    """[steps, size, 2] random numbers, with zeros for the places after the rows."""
    found = numpy.zeros((steps, size, 2), dtype=numpy.float32)
    for place, row in enumerate(rows):
        found[:, place] = row.uniforms_T2[len(row.ids) : len(row.ids) + steps]
    return torch.from_numpy(found)


def hand_out(rows: Sequence[Row], tokens_SR: Tensor, logprobs_SR: Tensor) -> None:
    """This waits for the device."""
    tokens, logprobs = (one.cpu().T.tolist() for one in (tokens_SR, logprobs_SR))
    for row, its_tokens, its_logprobs in zip(rows, tokens, logprobs, strict=False):
        row.take(its_tokens, its_logprobs)
