"""The `Task` protocol, for a benchmark that is ready to run on a model, and the task whose answers are sampled."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from transformers import PreTrainedModel

from aapo.agents.chat_format import ChatFormat
from aapo.config.evaluation import MATHS_PROMPT, EvalSettings
from aapo.config.reading import build_prompt_codec
from aapo.data.problems import ProblemSet
from aapo.evaluation.rewards import summarise_rewards, trainer_state, with_logged_metrics
from aapo.evaluation.user_code import UserCode
from aapo.grading.grader import Grader
from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.source import ModelSource
from aapo.rewards import gym
from aapo.rewards.verdicts import AnswerChecker, GoldChecker
from aapo.rollouts.agent_player import AgentPlayer
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.runs.records import evaluation_fields, with_logged
from aapo.sampling.factory import load_for_inference, open_sampler
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Sampler, SamplerConfig, SamplingParams
from aapo.scores.sampled import Samples, default_ks, score_samples
from aapo.tools.episode_manager import EpisodeManager
from aapo.user_code.fingerprint import plain_value
from aapo.utils.storage import derive_seed, digest

_DEFAULT_MAX_EPISODES = 64  # This many environments or agents may be open at once, unless sampling_batch_size is set.
_UNLIMITED_CONTEXT = 1 << 30


class EvaluatedModel:
    """The model that is being evaluated. Its weights are loaded only when a task first needs them."""

    def __init__(self, source: ModelSource, sampler_config: SamplerConfig, max_model_len: int) -> None:
        self.source, self.sampler_config, self.max_model_len = source, sampler_config, max_model_len

    @cached_property
    def sampler(self) -> Sampler:
        """The model's sampler. The first use opens it, which loads the weights or connects to the server."""
        return open_sampler(self.source, self.sampler_config, self.max_model_len)

    @cached_property
    def model_and_capabilities(self) -> tuple[PreTrainedModel, Capabilities]:
        """The loaded model and its fast paths, for tasks that compute likelihoods and do not sample."""
        return load_for_inference(self.source)

    def close(self) -> None:
        """Close the sampler, if it was ever opened."""
        if "sampler" in vars(self):
            self.sampler.close()


class Task(Protocol):
    """A benchmark whose problems have been read and checked."""

    size: int  # This is the number of problems.
    samples: int  # Each problem gets this many rows.
    max_model_len: int  # The sampler must have room for a prompt and completion of this length.
    fingerprint: str  # This digest of the problems tells whether stored rows belong to them.
    reward_fingerprint: str  # This digest covers the rewards and the columns that they read. It is "" without rewards.
    is_graded: bool  # Each row says whether its answer is correct.

    def run(self, model: EvaluatedModel, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        """Answer the problems at these indices, and yield each one's index and rows as soon as it is finished."""

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]:
        """Return the benchmark's entry in results.json, given the rows of every problem."""


class Benchmark(NamedTuple):
    """The problems of a benchmark whose answers are sampled."""

    data: ProblemSet
    checker: AnswerChecker | None  # This grades the answers. Without one, the rewards are the only score.


class SampledTask:
    """A `Task` whose answers are sampled, and then graded, scored by rewards, or both."""

    def __init__(
        self,
        benchmark: Benchmark,
        source: ModelSource,
        settings: EvalSettings,
        code: UserCode,
        other_columns: Collection[str] = (),
    ) -> None:
        """Prepare the benchmark's prompts, tools and scorer, and drop from its data any prompt that is too long.

        The rewards get None for any of the `other_columns` that the benchmark lacks.
        """
        data, checker = benchmark
        toolbox, agent, rewards = code.toolbox, code.agent, code.rewards
        self.data, self.settings, self.samples = data, settings, settings.num_generations
        self.rewards, self.is_graded = rewards, checker is not None
        is_maths = isinstance(checker, GoldChecker) and not gym.is_from_gym(data.problems[0])
        self.vote_grader = Grader(settings.grader_timeout) if is_maths else None

        has_own_prompt = settings.system_prompt is not None or settings.trl_prompts or settings.reward_funcs
        asks_for_box = is_maths and not (has_own_prompt or agent)
        system_prompt = MATHS_PROMPT if asks_for_box else settings.system_prompt
        self.codec = build_prompt_codec(settings.replace(system_prompt=system_prompt), source.tokenizer, source.end_ids)
        model_type, max_episodes = source.config.model_type, settings.sampling_batch_size or _DEFAULT_MAX_EPISODES
        episode_manager = agent_player = None
        if toolbox:
            toolbox.check_rows(data)
            episode_manager = EpisodeManager(toolbox, self.codec, source.end_ids, model_type, max_episodes)
            self.codec = episode_manager.codec
        if agent:
            agent.check_rows(data)
            agent_player = AgentPlayer(agent, ChatFormat(self.codec, source.end_ids, model_type), max_episodes)

        context = source.context_length or _UNLIMITED_CONTEXT
        max_prompt_length = min(settings.max_prompt_length or context, context - 1)
        if settings.run and settings.repeats_held_out:  # Training keeps room for a whole completion.
            max_prompt_length = min(max_prompt_length, context - settings.run.recipe["max_completion_length"])
        self.codec.drop_overlong(data, max_prompt_length, "max_prompt_length, or the model's context")
        data.report()
        self.size = len(data.problems)
        # An environment or an agent may add to a prompt, so with one only the limit is known in advance.
        longest_prompt = max_prompt_length if settings.brings_own_task else data.longest_prompt
        self.max_model_len = min(context, longest_prompt + settings.max_completion_length)
        if settings.repeats_held_out and settings.environment_factory and not settings.use_vllm:
            self.max_model_len = source.context_length or self.max_model_len  # Training allows as much.
        # An environment or an agent gets the whole row, so every column then counts towards the fingerprint.
        rows = [plain_value(problem.row) for problem in data.problems] if settings.brings_own_task else []
        self.fingerprint = digest([problem.identity for problem in data.problems] + rows)
        self.reward_fingerprint = rewards.fingerprint(data.problems)

        stops = StopStrings.from_strings(settings.stop, self.codec.decode)
        sampling_params = settings.select(SamplingParams, end_ids=source.end_ids, stops=stops)
        self.scorer = rewards.build_scorer(data.problems, checker, other_columns)
        self.generator = RolloutGenerator(
            self.codec,
            sampling_params,
            self.scorer,
            settings.max_completion_length,
            self.max_model_len,
            episode_manager,
            agent_player=agent_player,
        )

    def run(self, model: EvaluatedModel, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        """Sample and grade the problems at these indices, and yield each one's index and rows as it finishes."""
        self.scorer.load()  # A reward model takes its memory before the sampler plans with what is free.
        prompts = self.codec.encode([self.data.problems[index].prompt for index in indices])
        requests = [self._make_request(index, ids) for index, ids in zip(indices, prompts, strict=True)]
        for position, group in self.generator.stream_groups(model.sampler, requests, trainer_state(self.settings)):
            yield indices[position], self._sample_rows(group)

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]:
        """Return pass@k and the other sampled scores, any rewards, and how many problems were left out."""
        ks = sorted({1, *(self.settings.pass_k or default_ks(self.samples))})
        left_out = {reason: len(rows) for reason, rows in self.data.left_out.items()}
        scores = {**score_samples(groups, ks, self.vote_grader), "left_out": left_out}
        return with_logged_metrics(scores | summarise_rewards(groups), groups) if self.rewards else scores

    def _make_request(self, index: int, prompt_ids: list[int]) -> RolloutRequest:
        """Return the request for all samples of the problem at this index.

        Its seeds do not depend on what else is sampled, so resuming changes no sample.
        """
        problem = self.data.problems[index]
        # A held-out set gets the seeds that it had in training.
        key = ("held out", index) if self.settings.repeats_held_out else (problem.number, problem.prompt)
        seeds = [derive_seed(self.settings.seed, *key, sample) for sample in range(self.samples)]
        return RolloutRequest(problem, prompt_ids, seeds, derive_seed("held-out episode", problem.number))

    def _sample_rows(self, group: RolloutGroup) -> list[dict[str, Any]]:
        """Return the row that is stored for each of a problem's rollouts."""
        problem = group.problem
        rows = []
        for rollout in group.rollouts:
            row = {
                "row": problem.number,
                "prompt": self.codec.render(rollout.conversation.prompt if rollout.conversation else problem.prompt),
                "answer": problem.answer,
                **evaluation_fields(rollout),
                "extracted": rollout.verdict.answer if rollout.verdict else None,
            }
            if self.rewards:
                row = with_logged(row | self.rewards.sample_fields(rollout, problem.dataset), rollout.logged_columns)
            rows.append(row)
        return rows
