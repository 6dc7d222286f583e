"""Saving a run's state, unless its weights have blown up."""

import math
from dataclasses import replace

import torch
from filelock import FileLock

from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError, summarise_error
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.models.skeleton import destroy_model
from aapo.rollouts.types import Rollout
from aapo.runs.checkpoints import Checkpoints, Progress
from aapo.training.optimiser import Optimiser
from aapo.training.pipeline import RolloutPipeline
from aapo.utils.console import notice
from aapo.utils.failures import is_out_of_memory

_PROBE_TOKENS = 32
_LARGEST_WEIGHT = torch.finfo(torch.float16).max  # This is far beyond the weights of any working model.
_SUSPECT_WEIGHT = 100.0
_RUINED_LOGPROB = -50.0  # This is a mean in nats per token. Guessing among 150,000 tokens gives -12.


class DivergedError(AapoError):
    """The weights have blown up, and were not saved."""


class Checkpointer:
    """Writes checkpoints, after checking that the weights have not diverged."""

    def __init__(
        self, checkpoints: Checkpoints, optimiser: Optimiser, pipeline: RolloutPipeline, saved_step: int
    ) -> None:
        self.checkpoints, self.optimiser, self.pipeline = checkpoints, optimiser, pipeline
        self.reference = pipeline.samplers.reference
        self.policy, self.ranks, self.saved_step = optimiser.policy, checkpoints.ranks, saved_step
        self._probe: PromptGroup | None = None

    def keep_as_probe(self, rollout: Rollout) -> None:
        """Keep this rollout's prompt and first tokens, with which the next save tests whether the model has diverged.

        Do nothing if the rollout is empty, or if one has already been kept since the last save.
        """
        if self._probe is None and rollout.length:
            completion = rollout.completion
            first_turn = [*completion.mask, 0].index(0) if completion.mask else len(completion.ids)
            self._probe = PromptGroup(rollout.prompt_ids, [completion.ids[: min(first_turn, _PROBE_TOKENS)]])

    def save(self, progress: Progress) -> bool:
        """Write a checkpoint unless this is step 0 or the step has one, and return whether one was written.

        Raise `DivergedError` if the weights have blown up. All ranks must call this together.
        """
        if progress.step <= self.saved_step:
            return False
        self._write(progress, self.ranks)
        return True

    def protect(self, best_step: int) -> None:
        """Exempt this step's checkpoint from deletion, in place of the previous best, and then delete old ones."""
        self.checkpoints = replace(self.checkpoints, best_step=best_step)
        self.ranks.run_on_first(self.checkpoints.delete_old)

    def save_after(self, error: BaseException, progress: Progress, is_state_consistent: bool) -> None:
        """Try to write a last checkpoint after `error` has ended the run, and tell the user which step is saved.

        Nothing is written after a `DivergedError`, without `is_state_consistent`, or if only this rank failed and it
        lacks part of the state. A failure to save is only printed, except that `DivergedError` is raised if the weights
        turn out to have blown up.
        """
        if isinstance(error, DivergedError):
            return
        try:
            if is_state_consistent and self.ranks.is_raised_on_all(error):
                self.save(progress)
            elif is_state_consistent and self._has_whole_state:
                self._save_alone(progress)
        except DivergedError as diverged:
            raise diverged from error  # This is the cause, and `error` is only a symptom.
        except Exception as failure:
            notice(f"Step {progress.step} could not be saved ({summarise_error(failure)}).")
        if self.saved_step:
            notice(f"Step {self.saved_step} is saved. The same command resumes from there.")

    @property
    def _has_whole_state(self) -> bool:
        """Whether this rank holds everything that a checkpoint needs, so that it can save without the others."""
        has_snapshots = self.pipeline.samplers.is_used_by_this_rank or not self.pipeline.lag
        return has_snapshots and not self.policy.in_lockstep

    def _save_alone(self, progress: Progress) -> None:
        """Write the checkpoint without the other ranks, which may be gone, unless one of them has written it."""
        with FileLock(self.checkpoints.folder.with_name(".saving.lock")):
            if self.checkpoints.path_of(progress.step).exists():
                self.saved_step = progress.step
            elif progress.step > self.saved_step:
                self._write(progress, Ranks())

    def _write(self, progress: Progress, ranks: Ranks) -> None:
        """Write the checkpoint with these ranks, or raise `DivergedError` if the weights have blown up."""
        weights = self.policy.weights()
        if any(ranks.run_and_gather(lambda: self._has_blown_up(weights))):
            raise self._diverged(progress.step)
        optimiser = self.optimiser
        pieces = optimiser.shards_to_save() if ranks is self.ranks else optimiser.tensors()
        reference = self.reference.trainable_weights if self.reference.is_replaced else None
        checkpoints = replace(self.checkpoints, ranks=ranks)
        snapshots = self.pipeline.snapshots_to_save(progress.step)
        checkpoints.save(progress, optimiser.updates, optimiser.loss_scale.value, pieces, reference, snapshots)
        self.saved_step, self._probe = progress.step, None

    def _has_blown_up(self, weights: dict[str, torch.Tensor]) -> bool:
        """Return whether a weight is huge or NaN, or the model fails on the rollout that `keep_as_probe` kept.

        It fails if it finds those tokens almost impossible, or if large weights have made all tokens equally likely.
        """
        largest = [torch.linalg.vector_norm(weights[name], math.inf).item() for name in self.policy.masters]
        if not all(value <= _LARGEST_WEIGHT for value in largest):
            return True
        if self._probe is None:
            return False
        model = self.policy.skeleton.build(weights.items())
        try:
            padded = completion_logprobs(model, self.policy.skeleton.capabilities, [self._probe], 1.0)
            logprobs = padded[: len(self._probe.completions[0])]
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return False  # A run that ends for lack of memory should still be saved.
        finally:
            destroy_model(model)
        # Large weights can overflow a norm layer, which then makes all tokens equally likely.
        even_odds = -math.log(model.config.get_text_config().vocab_size)
        has_overflowed = max(largest) > _SUSPECT_WEIGHT and (logprobs - even_odds).abs().max().item() < 1e-5
        return has_overflowed or not logprobs.mean().item() > _RUINED_LOGPROB

    def _diverged(self, step: int) -> DivergedError:
        """Return the error that says that the weights blew up by this step, and how to go on."""
        if self.saved_step:
            kept = f"The last good checkpoint is {self.checkpoints.path_of(self.saved_step)}. To go on from it"
        else:
            kept = "There is no earlier checkpoint. To start again"
        return DivergedError(
            f"The weights had blown up by step {step}, so that step was not saved. "
            f"{kept}, set a lower learning_rate and add --allow-changes (in Python, allow_changes=True)."
        )
