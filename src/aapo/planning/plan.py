"""Everything that can be checked and worked out before any weights are loaded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from aapo.config.builders import load_toolbox, model_source, tools_by_name
from aapo.config.reading import prompt_codec, reader_options
from aapo.config.training import TrainSettings
from aapo.data.benchmarks import load_benchmark, name_sources
from aapo.data.io.sources import IN_MEMORY
from aapo.data.io.streams import HEAD_ROWS
from aapo.data.loading import load_problems, locate
from aapo.data.options import READER_VERSION
from aapo.data.problems import ProblemSet, describe_rows
from aapo.devices.profiles import device_profile
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.grading.grader import Grader
from aapo.grading.programs import CodeConfig
from aapo.models.loading.lora import Lora
from aapo.models.loading.source import ModelSource
from aapo.planning.memory import outline
from aapo.planning.row_checks import DrawnRowCheck, OverlapCheck
from aapo.prompts.codec import PromptCodec
from aapo.reporting.trackers import require_trackers
from aapo.rewards import gym
from aapo.rewards.builtin import LengthRewardConfig
from aapo.rewards.judges import GoldJudge
from aapo.rewards.scorer import Scorer, load_reward
from aapo.rollouts.cache import ReferenceCache, cache_folder
from aapo.rollouts.collector import CollectorConfig, RolloutCollector
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.order import DataOrder, LazyOrder, Order
from aapo.rollouts.reference import ReferenceModel
from aapo.runs.changes import Fingerprints, digest_rows, reward_fingerprints
from aapo.runs.compat import template_date
from aapo.runs.folder import RunFolder
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import SamplingParams
from aapo.sampling.vllm.sampler import require_vllm
from aapo.tools.episode_manager import EpisodeManager
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import UserFiles, recipe_name
from aapo.utils.console import notice, warn
from aapo.utils.paths import user_path
from aapo.utils.storage import digest

_ONE_BLANK_PROMPT = [{"prompt": ""}]  # for an environment that brings its own
_SHOWN_CHARACTERS = 1500  # at each end of a long prompt


@dataclass(frozen=True)
class Plan:
    settings: TrainSettings  # These are resolved: none is left to be worked out later.
    source: ModelSource
    codec: PromptCodec
    scorer: Scorer
    data: ProblemSet
    held_out: dict[str, ProblemSet]
    order: Order
    steps: int
    stage: EpisodeManager | None  # with tools

    @property
    def toolbox(self) -> Toolbox | None:
        return self.stage.toolbox if self.stage else None

    @property
    def options(self) -> SamplingParams:
        stops = StopStrings.of(self.settings.stop, self.codec.decode)
        return self.settings.select(SamplingParams, end_ids=self.source.end_ids, stops=stops)

    @property
    def longest_sequence(self) -> int:
        longest = self.settings.max_prompt_length + self.settings.max_completion_length
        if self.settings.environment_factory and not self.settings.use_vllm:  # what it adds is not known yet
            return self.source.context or longest
        return min(longest, self.source.context or longest)

    @property
    def reference_positions(self) -> range:
        """Those in the data order that meet the starting model, unless dynamic sampling draws further."""
        steps = min(self.steps, self.settings.reference_update_steps or self.steps)
        return range(steps * self.settings.prompts_per_step)

    def first_prompt(self) -> str:
        """With what an environment adds, which is reset for that."""
        if not (self.stage and self.stage.toolbox.pools):
            return self.codec.render(self.data.problems[0].prompt)
        (episode,) = self.stage.begin(self.data.problems[0], 1, seed=0)
        self.stage.end([episode])
        return episode.dialect.codec.render(episode.prompt)

    def outline(self) -> Any:
        return outline(self.source, Lora.of(vars(self.settings)))

    def generator(self, ranks: Ranks) -> RolloutGenerator:
        limits = self.settings.max_completion_length, self.longest_sequence
        return RolloutGenerator(self.codec, self.options, self.scorer, *limits, self.stage, ranks)

    def reference(
        self, generator: RolloutGenerator, starting_adapter: dict[str, Tensor] | None = None
    ) -> ReferenceModel:
        settings, folder = self.settings, cache_folder(self.settings.reference_cache)
        cache = ReferenceCache(folder) if folder and (settings.replay_tools or not self.stage) else None
        return ReferenceModel(
            self.source, generator, cache, settings.reference_samples, settings.reuse_reference, starting_adapter
        )

    def collector(self, ranks: Ranks, starting_adapter: dict[str, Tensor] | None = None) -> RolloutCollector:
        batch_size = self.settings.sampling_batch_size or device_profile(self.source.device).most_rows
        config = self.settings.select(
            CollectorConfig, sampling_batch_size=batch_size, reference_end=self.reference_positions.stop
        )
        generator = self.generator(ranks)
        return RolloutCollector(config, self.order, generator, self.reference(generator, starting_adapter))

    def trainer_state(self, step: int) -> SimpleNamespace:
        """What a reward is told during that step, as by TRL."""
        return SimpleNamespace(global_step=step - 1, max_steps=self.steps)

    @cached_property
    def fingerprints(self) -> Fingerprints:
        """Resuming compares these, not paths, so files may move but not change."""
        known = [one for one in self.data.problems if not self.data.is_endless or one.number <= HEAD_ROWS]
        problems = [digest(*problem.identity) for problem in known]
        if self.data.large:
            problems.append(digest_rows([row for _, row in self.data.large.rows]))
        rewards = reward_fingerprints(self.scorer.rewards, known, self.toolbox)
        return {"model": self.source.fingerprint, "dataset": digest(problems), **rewards}

    def held_out_fingerprints(self) -> dict[str, str]:
        """Of all that decides each set's score, but the model."""
        sampling = self.settings.num_generations_eval, self.settings.eval_temperature
        return {
            name: digest(
                [problem.identity for problem in found.problems],
                reward_fingerprints(self.scorer.rewards, found.problems, self.toolbox),
                sampling,
            )
            for name, found in self.held_out.items()
        }


def make_plan(settings: TrainSettings, *, weights: bool = True, show: bool = True) -> Plan:
    if settings.use_vllm is True:
        require_vllm()
    require_trackers(settings.report_to)
    folder, is_date_given = RunFolder(settings.output_dir), "template_date" in settings.model_fields_set
    settings = carry_over(settings, folder.carried())
    files, reading = UserFiles(), reader_options(settings)
    toolbox = load_toolbox(settings, files)
    scorer = build_scorer(settings, files, toolbox.rewards if toolbox else ())
    if settings.dataset is None and scorer.needs_answer:
        raise AapoError(
            "With no dataset there is no gold answer. Give the environment get_reward, or set reward_funcs."
        )
    wanted = settings.max_steps and settings.max_steps * settings.prompts_per_step * settings.sampling_rounds
    location = locate(_ONE_BLANK_PROMPT if settings.dataset is None else settings.dataset, reading)
    data = load_problems(location, reading, needs_answer=scorer.needs_answer, wanted=wanted, may_defer=True)
    held_out = {
        name: load_benchmark(
            given, reading, settings.data_dir, settings.eval_limit, needs_answer=scorer.needs_answer, is_held_out=True
        )
        for name, given in name_sources(settings.eval_dataset).items()
    }
    scorer.expect(data.problems, held_out, has_environments=bool(settings.environment_factory))
    for problems in (data, *held_out.values()):
        if scorer.needs_answer:
            gym.require_permission(problems, settings.select(CodeConfig))
        if toolbox:
            toolbox.check_rows(problems)
    source = model_source(settings, weights=weights)
    codec = prompt_codec(settings, source.tokenizer, source.end_ids)
    stage = None
    if toolbox:
        batch = settings.prompts_per_step * max(settings.num_generations, settings.reference_samples)
        stage = EpisodeManager(toolbox, codec, source.end_ids, source.config.model_type, batch)
        codec = stage.codec
    template = codec.template
    if template and template.is_dated and folder.is_of_first_release() and not is_date_given:
        template.date = template_date.starting_date(folder.path, data.problems, codec)
        settings = settings.replace(template_date=template.date.isoformat())

    room = (source.context or math.inf) - settings.max_completion_length
    if room < 1:
        raise AapoError(
            f"max_completion_length ({settings.max_completion_length}) leaves no room for a prompt in the "
            f"model's context of {source.context} tokens. Lower it."
        )
    advice = "raise max_prompt_length" if settings.max_prompt_length <= room else "lower max_completion_length"
    longest_prompt = int(min(settings.max_prompt_length, room))
    for problems in (data, *held_out.values()):
        codec.drop_overlong(problems, longest_prompt, advice)
        problems.report()
    if scorer.needs_answer and not gym.is_from_gym(data.problems[0]):
        _flag_unparsable_golds(data, Grader(settings.grader_timeout))
    check_overlap = OverlapCheck(held_out if reading.needs_question else {})
    check_overlap(data.problems)

    epochs = math.ceil(settings.num_train_epochs * data.size / settings.prompts_per_step)
    steps = settings.max_steps or epochs
    settings = settings.replace(max_steps=steps, dtype=source.dtype_name)
    order: Order
    if data.large:
        data.longest_prompt = longest_prompt  # a row that is not checked yet may be this long
        check = DrawnRowCheck(data, codec, longest_prompt, toolbox, check_overlap)
        order = LazyOrder(len(data.large.rows), check, codec, settings.seed, settings.shuffle_dataset)
    else:
        order = DataOrder(data.problems, codec, settings.seed, settings.shuffle_dataset and not data.is_endless)
    if show and folder.carried():
        notice(f"{folder.path} was begun by an earlier release, and keeps its prompts. A new output_dir gets today's.")
    elif show and settings.reader_version < READER_VERSION:
        notice(f"reader_version is {settings.reader_version}, so prompts are made as in an earlier release.")
    if show and stage and stage.spells_tools_out:
        notice(
            "The chat template has no place for tools, so the prompt describes them, and calls go in <tool_call> tags."
        )
    is_reused = settings.num_iterations * settings.steps_per_generation > 1
    if show and is_reused and settings.lora_dropout and settings.importance_sampling_level == "sequence":
        warn("lora_dropout adds noise to the ratios, which a narrow clip then acts on. Set it to 0.")
    if show:
        _show_reading(data, held_out, codec)
    return Plan(settings, source, codec, scorer, data, held_out, order, steps, stage)


def build_scorer(settings: TrainSettings, files: UserFiles, of_environments: Sequence[Any] = ()) -> Scorer:
    """As in TRL, an environment's own reward comes on top, with a weight of 1."""
    given = [*settings.reward_funcs, *of_environments] or ["accuracy"]
    weights = settings.reward_weights and settings.reward_weights + [1.0] * len(of_environments)
    rewards = [load_reward(one, settings.select(CodeConfig), files) for one in given]
    return Scorer(rewards, settings.select(GoldJudge), weights, settings.select(LengthRewardConfig))


def carry_over(settings: TrainSettings, carried: dict[str, Any]) -> TrainSettings:
    """Return the settings with each one that the user has not set at the value with which the run began."""
    unset = [name for name in template_date.CARRIED if name not in settings.model_fields_set]
    settings = settings.replace(**{name: carried.get(name, getattr(settings, name)) for name in unset})
    # A TRL call turns trl_prompts on by itself, and those releases did not have it.
    return settings.replace(trl_prompts=False) if settings.reader_version < 3 else settings


def _show_reading(data: ProblemSet, held_out: dict[str, ProblemSet], codec: PromptCodec) -> None:
    for problems in (data, *held_out.values()):
        if columns := problems.describe_columns():
            notice(f"{problems.origin}: {columns}.")
    first = data.problems[0]
    text = codec.render(first.prompt)
    if len(text) > 2 * _SHOWN_CHARACTERS:
        text = f"{text[:_SHOWN_CHARACTERS]} [...] {text[-_SHOWN_CHARACTERS:]}"
    notice(f"First prompt (row {first.number}):\n{text}" + f"\nGold: {first.answer:.200}" * bool(first.answer))


def _flag_unparsable_golds(data: ProblemSet, grader: Grader) -> None:
    unparsable = grader.unparsable(problem.answer for problem in data.problems)
    if rows := [problem.number for problem in data.problems if problem.answer in unparsable]:
        notice(
            f"{data.origin}: in {describe_rows(rows)} the answer cannot be parsed as maths, "
            "so only the very same text is correct."
        )


def as_recipe(settings: TrainSettings) -> dict[str, Any]:
    """The settings as plain values that mean the same from any working folder."""

    def portable(source: Any) -> str:
        if not isinstance(source, str):
            return IN_MEMORY
        path = user_path(source)
        return str(path.absolute()) if path.exists() else source

    undecided = set(template_date.CARRIED) - settings.model_fields_set  # until a plan has seen the run folder
    recipe = {name: getattr(settings, name) for name in TrainSettings.model_fields if name not in undecided}
    for name in ("model", "processing_class", "dataset", "data_dir"):
        recipe[name] = None if recipe[name] is None else portable(recipe[name])
    if settings.reference_cache not in ("auto", None):
        recipe["reference_cache"] = str(user_path(recipe["reference_cache"]).absolute())
    recipe["output_dir"] = str(user_path(settings.output_dir).absolute())
    recipe["eval_dataset"] = list(map(portable, settings.eval_dataset))
    recipe["reward_funcs"] = list(map(recipe_name, settings.reward_funcs))
    return recipe | tools_by_name(settings)
