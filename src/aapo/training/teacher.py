"""The teacher of on-policy distillation, which gives its log-probability of each token that the policy sampled."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import chain, compress, islice
from typing import Protocol

import torch
from torch import Tensor

from aapo.config.training import TrainSettings
from aapo.devices.profiles import device_profile
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.loading.source import ModelSource
from aapo.rollouts.types import Rollout, RolloutBatch, TrainingExample
from aapo.sampling.factory import load_for_inference
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import ServerConfig
from aapo.training.micro_batches import batcher_for

_REQUESTS_AT_ONCE = 32


class Teacher(Protocol):
    def score(self, sequences: Sequence[Rollout]) -> list[list[float]]:
        """Return the log-probability of each sampled token of each sequence."""


def open_teacher(settings: TrainSettings, source: ModelSource | None) -> Teacher | None:
    """Connect to the teacher at `teacher_url`, or else load it in this process. Return None if `source` is None.

    `source` is the teacher's model, not the policy's.
    """
    if source is None:
        return None
    if settings.teacher_url:
        config = settings.select(ServerConfig, server_url=settings.teacher_url, server_model=None)
        return ServedTeacher(config, source)
    return LocalTeacher(source, settings.temperature, settings.micro_batch_tokens)


def log_ratios(teacher: Teacher, batch: RolloutBatch, ranks: Ranks) -> Tensor:
    """Score the batch with the teacher, and return its log-probability of each sampled token minus the sampler's.

    The result is [P, G, T], with zeros after a rollout's end and for a reused success. All ranks must call this
    together.
    """
    rollouts = [[one.sequences if one.length else [] for one in group.trained] for group in batch.groups]

    def score_groups(groups: Sequence[list[list[Rollout]]]) -> list[list[list[float]]]:
        scores = iter(teacher.score([sequence for group in groups for rollout in group for sequence in rollout]))

        def take_scores_of(rollout: list[Rollout]) -> list[float]:
            return list(chain.from_iterable(islice(scores, len(rollout))))

        return [[take_scores_of(rollout) for rollout in group] for group in groups]

    ratios_PGT = torch.zeros(*batch.lengths_PG.shape, int(batch.lengths_PG.max()), dtype=torch.float64)
    for number, of_group in enumerate(ranks.split_and_gather(score_groups, rollouts)):
        for index, of_teacher in enumerate(of_group):
            of_sampler = [value for sequence in rollouts[number][index] for value in sequence.completion.logprobs]
            # A reused success has no log-probabilities from a sampler, and so gets no term.
            difference = (ratios_PGT.new_tensor(of_teacher) - ratios_PGT.new_tensor(of_sampler)).nan_to_num(nan=0.0)
            ratios_PGT[number, index, : len(of_teacher)] = difference
    return ratios_PGT


class LocalTeacher:
    """A teacher on the trainer's device. Like the policy's, its logits are divided by the sampling temperature."""

    def __init__(self, source: ModelSource, temperature: float, micro_batch_tokens: int | None) -> None:
        self._model, self._capabilities = load_for_inference(source)
        self._temperature = temperature
        self._max_tokens = micro_batch_tokens or device_profile(source.device).micro_batch_tokens

    def score(self, sequences: Sequence[Rollout]) -> list[list[float]]:
        """Return the teacher's log-probability of each sampled token of each sequence."""
        prompt_indices: dict[tuple[int, ...], int] = {}
        examples = [
            TrainingExample(one, (), 0.0, prompt_indices.setdefault(tuple(one.prompt_ids), len(prompt_indices)))
            for one in sequences
        ]
        scores: dict[int, list[float]] = {}
        for batch in batcher_for(self._capabilities)(examples, self._max_tokens):
            logprobs = completion_logprobs(self._model, self._capabilities, batch.groups, self._temperature)
            remaining = iter(logprobs.tolist())
            for example in batch.examples:
                scores[id(example)] = list(islice(remaining, example.rollout.completion.length))
        return [scores[id(example)] for example in examples]


class ServedTeacher:
    """A teacher on a vLLM server, which scores each sequence as if it were a prompt."""

    def __init__(self, config: ServerConfig, source: ModelSource) -> None:
        self._config, self._tokenizer = config, source.tokenizer
        ServerSampler(config, self._tokenizer, None).close()  # A wrong address shows before anything is sampled.

    def score(self, sequences: Sequence[Rollout]) -> list[list[float]]:
        """Return the teacher's log-probability of each sampled token of each sequence, with many requests at once."""
        # The client closes first, so that a stopped run does not wait for the requests that are left.
        with (
            ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads,
            closing(ServerSampler(self._config, self._tokenizer, None)) as client,
        ):
            return list(threads.map(lambda sequence: self._score_one(client, sequence), sequences))

    def _score_one(self, client: ServerSampler, sequence: Rollout) -> list[float]:
        """Ask the server for the log-probability of each sampled token. Raise `AapoError` if it sends none."""
        completion = sequence.completion
        body = {"prompt": sequence.prompt_ids + completion.ids, "max_tokens": 1, "prompt_logprobs": 0}
        (reply,) = client.send("POST", "completions", body | {"model": client.model_card["id"]})
        try:
            by_token = reply["choices"][0]["prompt_logprobs"][len(sequence.prompt_ids) :]
            values = [entry[str(token)]["logprob"] for token, entry in zip(completion.ids, by_token, strict=True)]
        except (LookupError, TypeError, ValueError):
            raise AapoError(f"The teacher at {client.url} sends no prompt_logprobs. Serve it with vLLM.") from None
        return list(compress(values, completion.mask)) if completion.mask else values
