"""Scoring one batch of rollouts, with slow rewards working in the background while sampling goes on."""

import math
import threading
from collections import defaultdict
from collections.abc import Collection, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from aapo.grading.anti_hack.copying import get_question_text
from aapo.grading.grader import Verdict
from aapo.prompts.codec import PromptCodec
from aapo.rewards.builtin import BuiltInReward, LengthRewardConfig, RewardInputs
from aapo.rewards.external import NOT_APPLICABLE, ExternalReward, RewardRequest, RewardResult, finished_future
from aapo.rewards.verdicts import AnswerChecker
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.utils.compute_lock import while_waiting

# Batches take turns to grade answers and run programs, which have time limits and use every core.
_grading = threading.Lock()


@dataclass(frozen=True)
class WeightedReward:
    """One of a job's rewards."""

    name: str
    reward: BuiltInReward | ExternalReward
    weight: float
    datasets: Collection[str] | None  # It applies only to these datasets, or to all if this is None.

    def applies_to(self, dataset: str) -> bool:
        return self.datasets is None or dataset in self.datasets


@dataclass(frozen=True)
class _Call:
    """One call of a reward, on the rollouts of some groups."""

    part: WeightedReward
    indices: list[int]
    future: Future[list[RewardResult]]


class BatchScoring:
    """Scores the groups of one batch: `add` each as it finishes, `close` the batch, and later take the `result`."""

    def __init__(
        self,
        parts: Sequence[WeightedReward],
        check_answers: AnswerChecker,
        length_config: LengthRewardConfig,
        columns: Sequence[str],
        codec: PromptCodec,
        trainer_state: TrainerState | None,
    ) -> None:
        self._parts, self._check_answers, self._length_config = parts, check_answers, length_config
        self._columns, self._codec, self._trainer_state = columns, codec, trainer_state
        self._groups: dict[int, RolloutGroup] = {}
        self._failed: dict[int, dict[int, Rollout]] = {}  # No reward sees these. They are keyed by group and place.
        self._replies: dict[int, list[str]] = {}
        self._calls: list[_Call] = []

    def add(self, index: int, group: RolloutGroup) -> None:
        """Add a finished group at this index of the batch, and start the rewards that score one group at a time.

        The completions are decoded here. Failed rollouts are set aside, so that no reward sees them.
        """
        rollouts = [replace(one, text=self._codec.decode(one.completion_ids)) for one in group.rollouts]
        self._failed[index] = {place: one for place, one in enumerate(rollouts) if one.has_failed}
        self._groups[index] = replace(group, rollouts=[one for one in rollouts if not one.has_failed])
        self._replies[index] = self._extract_replies(self._groups[index])
        for part in self._parts:
            if part.reward.scores_each_group:
                self._start(part, [index])

    def close(self) -> None:
        """Grade the answers, and start the rewards that score the whole batch in one call.

        Only rewards that run in the background may be unfinished when this returns. If the rollouts have environments,
        this waits for those rewards too.
        """
        self._groups = dict(sorted(self._groups.items()))
        self._add_verdicts()
        # As in TRL, async rewards come last.
        for part in sorted(self._parts, key=lambda part: part.reward.runs_in_background):
            if not part.reward.scores_each_group:
                self._start(part, list(self._groups))
        if any(one.episode and one.episode.instance for group in self._groups.values() for one in group.rollouts):
            # Reward functions may look at the environments, which other rollouts are about to use.
            self._wait_for_calls()

    @property
    def is_done(self) -> bool:
        """Whether `result` would return without waiting."""
        return all(call.future.done() for call in self._calls)

    def result(self) -> list[RolloutGroup]:
        """Wait for every reward, and return the scored groups in the batch's order. Raise if a reward raised."""
        self._wait_for_calls()
        results: dict[tuple[int, int], dict[str, RewardResult]] = defaultdict(dict)
        for call in self._calls:
            places = [(index, at) for index in call.indices for at in range(len(self._groups[index].rollouts))]
            for place, result in zip(places, call.future.result(), strict=True):
                results[place][call.part.name] = result
        groups = []
        for index, group in self._groups.items():
            rollouts = [self._combine(one, results[index, at]) for at, one in enumerate(group.rollouts)]
            for at, failed in self._failed[index].items():
                rollouts.insert(at, self._unscored(failed, group.problem.dataset))
            groups.append(replace(group, rollouts=rollouts))
        return groups

    def _start(self, part: WeightedReward, indices: list[int]) -> None:
        """Call the reward on those of these groups that it applies to, and add the call to `_calls`.

        This blocks unless the reward runs in the background.
        """
        indices = [index for index in indices if part.applies_to(self._groups[index].problem.dataset)]
        groups = [self._groups[index] for index in indices]
        problems = [group.problem for group in groups for _ in group.rollouts]
        rollouts = [rollout for group in groups for rollout in group.rollouts]
        if not rollouts:
            return
        if isinstance(part.reward, ExternalReward):
            request = RewardRequest(problems, rollouts, self._codec, self._columns, self._trainer_state)
            self._calls.append(_Call(part, indices, part.reward.start(request)))
            return
        bounds = accumulate((len(group.rollouts) for group in groups), initial=0)
        inputs = RewardInputs(
            problems=problems,
            texts=[one.conversation.last_turn if one.conversation else one.text for one in rollouts],
            replies=[reply for index in indices for reply in self._replies[index]],
            lengths=[one.length for one in rollouts],
            verdicts=[one.verdict for one in rollouts],
            groups=[slice(start, stop) for start, stop in pairwise(bounds)],
            reasoning_parser=self._codec.reasoning,
            length_config=self._length_config,
            sandbox_limits=part.reward.sandbox_limits,
        )
        with while_waiting(), _grading:
            values = part.reward.function(inputs)
        self._calls.append(_Call(part, indices, finished_future(list(map(RewardResult, values)))))

    def _wait_for_calls(self) -> None:
        """Wait until all calls are done, or raise as soon as one fails."""
        with nullcontext() if self.is_done else while_waiting():
            done, _ = wait([call.future for call in self._calls], return_when=FIRST_EXCEPTION)
        for call in self._calls:
            if call.future in done:
                call.future.result()

    def _is_graded(self, dataset: str) -> bool:
        """Return whether a reward that applies to this dataset needs verdicts."""
        return any(part.reward.needs_verdict and part.applies_to(dataset) for part in self._parts)

    def _unscored(self, rollout: Rollout, dataset: str) -> Rollout:
        """Return a failed rollout with no value for any reward. Where answers are graded, its answer is wrong."""
        parts = dict.fromkeys(self._combine(rollout, {}).reward_parts, math.nan)
        return replace(rollout, reward_parts=parts, verdict=Verdict(False, "") if self._is_graded(dataset) else None)

    def _add_verdicts(self) -> None:
        """Grade the answers of each dataset whose rewards need verdicts, and store the verdicts in its rollouts."""
        for dataset in dict.fromkeys(group.problem.dataset for group in self._groups.values()):
            if not self._is_graded(dataset):
                continue
            groups = {index: group for index, group in self._groups.items() if group.problem.dataset == dataset}
            problems = [group.problem for group in groups.values() for _ in group.rollouts]
            rollouts = [rollout for group in groups.values() for rollout in group.rollouts]
            replies = [reply for index in groups for reply in self._replies[index]]
            with while_waiting(), _grading:
                verdicts = iter(self._check_answers(problems, rollouts, replies) if rollouts else ())
            for index, group in groups.items():
                graded = [replace(rollout, verdict=next(verdicts)) for rollout in group.rollouts]
                self._groups[index] = replace(group, rollouts=graded)

    def _extract_replies(self, group: RolloutGroup) -> list[str]:
        """Return the part of each rollout that is graded, which leaves out its reasoning and its tool calls."""
        prompts = {ids: self._codec.decode(ids) for ids in {tuple(one.prompt_ids) for one in group.rollouts}}
        question = get_question_text(group.problem.prompt)
        return [
            one.conversation.answer
            if one.conversation
            else self._codec.reasoning.extract_reply(one.text, prompts[tuple(one.prompt_ids)], question)
            for one in group.rollouts
        ]

    def _combine(self, rollout: Rollout, by_name: dict[str, RewardResult]) -> Rollout:
        """Return a copy of the rollout with its total reward, each reward's value, its outcome and what was logged.

        `by_name` has the result of each reward that scored it. The total is the weighted sum of the values that are not
        NaN, plus DAPO's length penalty. It is NaN if no reward applies, or if one with a nonzero weight has failed. The
        copy has no `episode`.
        """
        results = [by_name.get(part.name, NOT_APPLICABLE) for part in self._parts]
        values = {part.name: result.value for part, result in zip(self._parts, results, strict=True)}
        terms = [part.weight * values[part.name] for part in self._parts if not math.isnan(values[part.name])]
        # The sum of the other rewards would count a failed one as 0.
        has_failed = any(result.has_failed and part.weight for part, result in zip(self._parts, results, strict=True))
        total = math.fsum(terms) if terms and not has_failed else math.nan
        penalty = 0.0
        if self._length_config.overlong_factor:
            penalty = values["overlong"] = self._length_config.penalty(rollout.length)
        return replace(
            rollout,
            reward_parts=values,
            reward=total + penalty,
            outcome=float(rollout.verdict.correct) if rollout.verdict and not has_failed else total,
            logged_metrics=[item for result in results for item in result.metrics.items()],
            logged_columns={name: value for result in results for name, value in result.extra.items()},
            episode=None,
        )
