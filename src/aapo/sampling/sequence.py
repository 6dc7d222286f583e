"""The state of a completion while it is being sampled."""

from collections import abc
from dataclasses import replace
from functools import cached_property

import numpy
import torch
from torch import Tensor

from aapo.sampling.draw import make_uniforms
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, SequenceOutput
from aapo.utils.storage import derive_seed


class Sequence:
    """A prompt and the tokens that follow it so far, for one seed of a request."""

    def __init__(self, request_index: int, request: SamplingRequest, seed_index: int, params: SamplingParams) -> None:
        self.request_index = request_index
        self.request = request
        self.params = params
        self.seed = request.seeds[seed_index]
        self.dialogue = request.dialogues[seed_index] if request.dialogues else None
        self.completion_ids: list[int] = []
        self.completion_mask: list[int] = []
        self.logprobs: list[float] = []
        self.turn_ids: list[int] = []  # These were sampled since the last reply.
        self.has_stopped = False  # A reply clears this, so that the next turn can begin.
        self.is_cut_off_by_reply = False
        self.max_tokens = request.max_tokens  # The present turn may make the completion this long.

        # Only the built-in sampler uses the rest.
        self.block_table: list[int] = []
        self.num_uncached_tokens = 1  # This many tokens at the end have no keys and values in the cache yet.

    @property
    def token_ids(self) -> list[int]:
        """The prompt and the completion so far."""
        return [*self.request.prompt, *self.completion_ids]

    @property
    def num_tokens(self) -> int:
        """The length of the prompt and the completion so far."""
        return len(self.request.prompt) + len(self.completion_ids)

    @property
    def tokens_left(self) -> int:
        """The number of tokens that may still be sampled in this turn, which is 0 once the turn has ended."""
        return 0 if self.has_stopped else self.max_tokens - len(self.completion_ids)

    @property
    def output(self) -> SequenceOutput:
        """The completion so far, with its request's index and its seed. It has a mask only if there is a dialogue."""
        finished = self.has_stopped and not self.is_cut_off_by_reply
        mask = self.completion_mask if self.dialogue else None
        completion = Completion(self.completion_ids, self.logprobs, finished, mask)
        return SequenceOutput(self.request_index, self.seed, completion)

    @property
    def turn_seed(self) -> int:
        """The seed of the next turn, for an engine that starts a new random stream with each request."""
        return derive_seed(self.seed, len(self.completion_ids)) if self.completion_ids else self.seed

    @cached_property
    def uniforms_T2(self) -> numpy.ndarray:
        """The two random numbers with which the built-in sampler draws each token of the completion."""
        return make_uniforms(self.seed, self.max_tokens).numpy()

    def append_tokens(self, token_ids: abc.Sequence[int], logprobs: abc.Sequence[float]) -> None:
        """Append sampled tokens until the turn ends, and drop any that come after its end."""
        for token, logprob in zip(token_ids, logprobs, strict=True):
            if self.tokens_left:
                self.completion_ids.append(token)
                self.turn_ids.append(token)
                self.completion_mask.append(1)
                self.logprobs.append(logprob)
                self.has_stopped = self.params.should_stop(self.turn_ids)
                self.num_uncached_tokens = 1

    def append_turn(self, turn: Completion) -> None:
        """Append a whole turn from an engine that has itself decided where and why the turn ended.

        If the turn was cut off, `max_tokens` is lowered so that no tokens are left.
        """
        self.completion_ids += turn.ids
        self.completion_mask += [1] * len(turn.ids)
        self.logprobs += turn.logprobs
        self.turn_ids = turn.ids
        self.has_stopped = turn.finished
        self.num_uncached_tokens += len(turn.ids)
        self.max_tokens = self.max_tokens if turn.finished else len(self.completion_ids)

    def append_reply(self) -> None:
        """Append the dialogue's reply and begin the next turn, or cut the completion off if the reply does not fit."""
        assert self.dialogue is not None
        reply_ids = self.dialogue.get_reply_ids(self.max_tokens - len(self.completion_ids))
        self._append_unsampled(reply_ids)
        self.has_stopped = self.is_cut_off_by_reply = not reply_ids

    def begin_turn(self, reply_ids: list[int], max_tokens: int, seed: int, stops: StopStrings | None) -> None:
        """Append a reply, and begin a turn that has its own limit, seed and stop strings."""
        self._append_unsampled(reply_ids)
        self.max_tokens = len(self.completion_ids) + max_tokens
        self.seed, self.params, self.has_stopped = seed, replace(self.params, stops=stops), False
        vars(self).pop("uniforms_T2", None)

    def _append_unsampled(self, ids: list[int]) -> None:
        """Append tokens that the model did not sample, such as a reply, with a mask of 0, and clear `turn_ids`."""
        self.completion_ids += ids
        self.completion_mask += [0] * len(ids)
        self.turn_ids = []
        self.num_uncached_tokens += len(ids)


# These sequences have the same tokens, so one prefill serves them all.
SequenceGroup = list[Sequence]


def make_sequence_groups(requests: abc.Sequence[SamplingRequest], params: SamplingParams) -> list[SequenceGroup]:
    """Return a group for each request, with a new sequence for each of its seeds."""
    return [
        [Sequence(request_index, request, seed_index, params) for seed_index in range(len(request.seeds))]
        for request_index, request in enumerate(requests)
    ]


def make_sequences(requests: abc.Sequence[SamplingRequest], params: SamplingParams) -> list[Sequence]:
    """Return a new sequence for each seed of each request, in order."""
    return [seq for group in make_sequence_groups(requests, params) for seq in group]


def next_uniforms(seqs: list[Sequence], batch_size: int, steps: int) -> Tensor:
    """Return the random numbers of each sequence's next tokens as [steps, batch_size, 2], padded with zeros."""
    numbers = numpy.zeros((steps, batch_size, 2), dtype=numpy.float32)
    for row, seq in enumerate(seqs):
        start = len(seq.completion_ids)
        numbers[:, row] = seq.uniforms_T2[start : start + steps]
    return torch.from_numpy(numbers)


def append_sampled_tokens(seqs: list[Sequence], tokens_SR: Tensor, logprobs_SR: Tensor) -> None:
    """Append to each sequence the tokens that S steps drew in its row of the batch. This waits for the device."""
    tokens_by_row = tokens_SR.cpu().T.tolist()
    logprobs_by_row = logprobs_SR.cpu().T.tolist()
    for seq, tokens, logprobs in zip(seqs, tokens_by_row, logprobs_by_row, strict=False):
        seq.append_tokens(tokens, logprobs)
