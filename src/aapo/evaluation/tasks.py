"""A benchmark ready to run, and the kind whose answers are sampled."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cached_property
from statistics import fmean
from typing import Any, Protocol

from aapo.config.evaluation import MATHS_PROMPT, EvalSettings
from aapo.config.reading import prompt_codec
from aapo.data.problems import Problem, ProblemSet
from aapo.grading.grader import Grader
from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.source import ModelSource
from aapo.rewards import gym
from aapo.rewards.custom import CustomReward
from aapo.rewards.judges import GoldJudge, Judge
from aapo.rewards.scorer import Reward, Scorer
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.runs.records import evaluation_fields, nan_to_none
from aapo.sampling.factory import load_for_inference, open_sampler
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Sampler, SamplerConfig, SamplingParams
from aapo.scores import intervals
from aapo.scores.sampled import Samples, sampled_scores, usual_ks
from aapo.tools.episode_manager import EpisodeManager
from aapo.tools.toolbox import Toolbox
from aapo.user_code.fingerprint import plain_value
from aapo.utils.storage import derive_seed, digest

_ENVIRONMENTS_AT_ONCE = 64


class Subject:
    """The model under test. Its weights are loaded only if there is work left to do."""

    def __init__(self, source: ModelSource, engine: SamplerConfig, tokens: int) -> None:
        self.source, self.engine, self.tokens = source, engine, tokens

    @cached_property
    def sampler(self) -> Sampler:
        return open_sampler(self.source, self.engine, self.tokens)

    @cached_property
    def loaded(self) -> tuple[Any, Capabilities]:
        return load_for_inference(self.source)

    def close(self) -> None:
        if "sampler" in vars(self):
            self.sampler.close()


class Task(Protocol):
    size: int  # problems
    samples: int  # rows for each problem
    tokens: int  # the longest sequence
    fingerprint: str  # of the problems

    def run(self, subject: Subject, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        """Each problem's index and rows, as it finishes."""

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]: ...


class SampledTask:
    """Maths, unless it is given another judge, or its problems have no gold and an environment scores them."""

    def __init__(
        self,
        data: ProblemSet,
        source: ModelSource,
        settings: EvalSettings,
        toolbox: Toolbox | None,
        judge: Judge | None = None,
    ) -> None:
        self.data, self.settings, self.samples = data, settings, settings.num_generations
        self.has_rewards = bool(toolbox and toolbox.rewards)
        is_gym = any(map(gym.is_from_gym, data.problems[:1]))
        has_verdicts = bool(judge) or is_gym or not self.has_rewards or all(one.answer for one in data.problems)
        is_maths = has_verdicts and not judge and not is_gym
        self.voter = Grader(settings.grader_timeout) if is_maths else None
        asks_for_box = is_maths and settings.system_prompt is None and not settings.trl_prompts
        system_prompt = MATHS_PROMPT if asks_for_box else settings.system_prompt
        prompting = settings.replace(system_prompt=system_prompt)
        self.codec = prompt_codec(prompting, source.tokenizer, source.end_ids)
        stage = None
        if toolbox:
            toolbox.check_rows(data)
            at_once = settings.sampling_batch_size or _ENVIRONMENTS_AT_ONCE
            stage = EpisodeManager(toolbox, self.codec, source.end_ids, source.config.model_type, at_once)
            self.codec = stage.codec
        context = source.context or 1 << 30
        limit = min(settings.max_prompt_length or context, context - 1)
        self.codec.drop_overlong(data, limit, "max_prompt_length, or the model's context")
        data.report()
        self.size = len(data.problems)
        self.tokens = min(
            context, (limit if settings.environment_factory else data.longest_prompt) + settings.max_completion_length
        )
        # An environment's reset gets the whole row.
        rows = [plain_value(problem.row) for problem in data.problems if settings.environment_factory]
        self.fingerprint = digest([problem.identity for problem in data.problems] + rows)
        options = settings.select(
            SamplingParams, end_ids=source.end_ids, stops=StopStrings.of(settings.stop, self.codec.decode)
        )
        rewards: list[Reward] = [*map(CustomReward, toolbox.rewards if toolbox else ())]
        weights = [1.0] * len(rewards) + [0.0] * has_verdicts  # a row's reward is the environment's alone
        self.scorer = Scorer(rewards + ["accuracy"] * has_verdicts, judge or settings.select(GoldJudge), weights)
        self.generator = RolloutGenerator(
            self.codec, options, self.scorer, settings.max_completion_length, self.tokens, stage
        )

    def run(self, subject: Subject, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        problems = [self.data.problems[index] for index in indices]
        prompts = self.codec.encode([problem.prompt for problem in problems])
        for place, group in self.generator.stream_groups(subject.sampler, list(map(self._request, problems, prompts))):
            yield indices[place], self._rows(group)

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]:
        ks = sorted({1, *(self.settings.pass_k or usual_ks(self.samples))})
        left_out = {reason: len(rows) for reason, rows in self.data.left_out.items()}
        scores = {**sampled_scores(groups, ks, self.voter), "left_out": left_out}
        if self.has_rewards:
            scores["reward"] = asdict(intervals.mean([fmean(row["reward"] or 0 for row in group) for group in groups]))
        return scores

    def _request(self, problem: Problem, prompt_ids: list[int]) -> RolloutRequest:
        seeds = [derive_seed(self.settings.seed, problem.number, problem.prompt, at) for at in range(self.samples)]
        return RolloutRequest(problem, prompt_ids, seeds, derive_seed("held-out episode", problem.number))

    def _rows(self, group: RolloutGroup) -> list[dict[str, Any]]:
        problem = group.problem
        return [
            {
                "row": problem.number,
                "prompt": self.codec.render(one.conversation.prompt if one.conversation else problem.prompt),
                "answer": problem.answer,
                **evaluation_fields(one),
                "extracted": one.verdict.answer if one.verdict else None,
                **({"reward": nan_to_none(one.reward)} if self.has_rewards else {}),
            }
            for one in group.rollouts
        ]
