"""The plan of a run: its resolved settings, and all that can be built and checked before any weights are loaded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel

from aapo.agents.chat_format import ChatFormat
from aapo.config.builders import build_scorer, find_model_source, load_agent, load_toolbox, task_rewards
from aapo.config.portable import as_recipe
from aapo.config.reading import build_prompt_codec
from aapo.config.training import TrainSettings
from aapo.data.mixtures import Mixture
from aapo.data.problems import Problem, ProblemSet
from aapo.devices.profiles import device_profile
from aapo.distributed.ranks import Ranks
from aapo.models.loading.lora import LoraSpec
from aapo.models.loading.source import ModelSource
from aapo.planning.memory import build_meta_model
from aapo.planning.notices import announce_agent, announce_data, announce_settings
from aapo.planning.problem_sets import load_problem_sets, prepare_data_order
from aapo.planning.teacher_source import find_teacher_source
from aapo.prompts.codec import PromptCodec
from aapo.reporting.trackers import require_trackers
from aapo.rewards.scorer import Scorer
from aapo.rollouts.agent_player import AgentPlayer
from aapo.rollouts.cache import ReferenceCache, cache_folder
from aapo.rollouts.collector import CollectorConfig, RolloutCollector
from aapo.rollouts.generator import RolloutGenerator, TrainerState
from aapo.rollouts.order import Order
from aapo.rollouts.reference import ReferenceModel
from aapo.runs.compat.bytecode_rewards import FingerprintsWithBytecode, rewards_by_bytecode
from aapo.runs.compat.carried_settings import announce_earlier_prompts, apply_carried, read_carried
from aapo.runs.compat.template_date import restore_template_date
from aapo.runs.fingerprints import Fingerprints, fingerprint_data, fingerprint_rewards
from aapo.runs.folder import RunFolder
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import SamplingParams
from aapo.sampling.vllm.sampler import require_vllm
from aapo.tools.episode_manager import EpisodeManager
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import UserFiles
from aapo.utils.storage import digest


@dataclass(frozen=True)
class Plan:
    """A run that has been checked and is ready to start. It builds the objects that collect the run's rollouts."""

    settings: TrainSettings  # These are resolved: none is left to be worked out later.
    source: ModelSource
    codec: PromptCodec
    scorer: Scorer
    data: Mixture
    held_out: dict[str, ProblemSet]
    order: Order
    steps: int
    episode_manager: EpisodeManager | None  # Only a run with tools or environments has one.
    agent_player: AgentPlayer | None
    bytecode_rewards: dict[str, object] | None  # Only a run that resumes an older folder has these.
    teacher_source: ModelSource | None

    @property
    def toolbox(self) -> Toolbox | None:
        """The run's tools and environments, or None if it has neither."""
        return self.episode_manager.toolbox if self.episode_manager else None

    @property
    def has_episodes(self) -> bool:
        """Whether the user's code takes part in the rollouts, as tools, an environment or an agent."""
        return bool(self.episode_manager or self.agent_player)

    @property
    def sampling_params(self) -> SamplingParams:
        """The parameters with which training rollouts are sampled, including the end tokens and the stop strings."""
        stops = StopStrings.from_strings(self.settings.stop, self.codec.decode)
        return self.settings.select(SamplingParams, end_ids=self.source.end_ids, stops=stops)

    @property
    def longest_sequence(self) -> int:
        """The most tokens that a prompt and its completion can have together."""
        longest = self.settings.max_prompt_length + self.settings.max_completion_length
        # What an environment adds to the prompt is not known yet. vLLM needs memory for this length, so wherever it may
        # be used, the settings' limits hold.
        if self.settings.environment_factory and not self.settings.use_vllm:
            return self.source.context_length or longest
        return min(longest, self.source.context_length or longest)

    @property
    def reference_positions(self) -> range:
        """The positions in the data order for which the starting model is the reference.

        Dynamic sampling may draw prompts beyond them.
        """
        steps = min(self.steps, self.settings.reference_update_steps or self.steps)
        return range(steps * self.settings.prompts_per_step)

    @cached_property
    def recipe(self) -> dict[str, Any]:
        """The settings as they are written to config.yaml."""
        return as_recipe(self.settings)

    @cached_property
    def fingerprints(self) -> Fingerprints:
        """The fingerprints of the model, the data and the rewards, which must match for the run to resume."""
        current = self._fingerprint_job(self.scorer.rewards)
        if self.bytecode_rewards is None:
            return current
        earlier = self._fingerprint_held_out(self.bytecode_rewards)
        held_out = {earlier[name]: fingerprint for name, fingerprint in self.held_out_fingerprints().items()}
        return FingerprintsWithBytecode(current, self._fingerprint_job(self.bytecode_rewards), held_out)

    def held_out_fingerprints(self) -> dict[str, str]:
        """Return for each held-out set a hash of its problems, the rewards and the settings of held-out sampling."""
        return self._fingerprint_held_out(self.scorer.rewards)

    def _fingerprint_job(self, rewards: Mapping[str, object]) -> Fingerprints:
        """Return the fingerprints of the model, the training data and these rewards."""
        return {"model": self.source.fingerprint, **fingerprint_data(self.data, rewards, self.toolbox)}

    def _fingerprint_held_out(self, rewards: Mapping[str, object]) -> dict[str, str]:
        """Return for each held-out set a hash of its problems, these rewards and how it is sampled."""
        sampling = self.settings.num_generations_eval, self.settings.eval_temperature
        return {
            name: digest(
                [problem.identity for problem in held_out.problems],
                fingerprint_rewards(rewards, held_out.problems, self.toolbox),
                sampling,
            )
            for name, held_out in self.held_out.items()
        }

    def render_prompt(self, problem: Problem) -> str:
        """Return the problem's prompt as the model sees it. An environment is reset, to learn what it adds."""
        if not (self.episode_manager and self.episode_manager.toolbox.pools):
            return self.codec.render(problem.prompt)
        (episode,) = self.episode_manager.start_episodes(problem, 1, seed=0)
        self.episode_manager.end_episodes([episode])
        return episode.call_format.codec.render(episode.prompt)

    @cached_property
    def meta_model(self) -> PreTrainedModel:
        """The model, with its LoRA adapter if it has one, on the meta device."""
        return build_meta_model(self.source, LoraSpec.from_settings(vars(self.settings)))

    def build_generator(self, ranks: Ranks) -> RolloutGenerator:
        """Build the generator that samples and scores the run's rollouts."""
        limits = self.settings.max_completion_length, self.longest_sequence
        return RolloutGenerator(
            self.codec, self.sampling_params, self.scorer, *limits, self.episode_manager, ranks, self.agent_player
        )

    def build_reference(
        self, generator: RolloutGenerator, starting_adapter: dict[str, Tensor] | None = None
    ) -> ReferenceModel:
        """Build the reference model, without loading any weights.

        It gets a cache unless `reference_cache` is off, or `replay_tools` is off in a run with tools, an environment or
        an agent. Under LoRA, `starting_adapter` holds the adapter's weights before training.
        """
        settings = self.settings
        folder = cache_folder(settings.reference_cache)
        cache = ReferenceCache(folder) if folder and (settings.replay_tools or not self.has_episodes) else None
        return ReferenceModel(
            self.source, generator, cache, settings.reference_samples, settings.reuse_reference, starting_adapter
        )

    def build_collector(self, ranks: Ranks, starting_adapter: dict[str, Tensor] | None = None) -> RolloutCollector:
        """Build the collector that gathers each step's rollouts from the policy and the reference model.

        Under LoRA, `starting_adapter` holds the adapter's weights before training, which the reference uses.
        """
        batch_size = self.settings.sampling_batch_size or device_profile(self.source.device).max_num_seqs
        config = self.settings.select(
            CollectorConfig, sampling_batch_size=batch_size, reference_end=self.reference_positions.stop
        )
        generator = self.build_generator(ranks)
        return RolloutCollector(config, self.order, generator, self.build_reference(generator, starting_adapter))

    def trainer_state(self, steps_done: int) -> TrainerState:
        """Return the `trainer_state` that reward functions get after this many steps, as they do in TRL."""
        return TrainerState(global_step=steps_done, max_steps=self.steps)


def make_plan(given: TrainSettings, *, weights: bool = True, show: bool = True) -> Plan:
    """Load and check a run's rewards, tools, data and tokenizer, resolve its settings, and return its plan.

    This imports the user's code and may download files, but loads none of the policy's weights. With `weights` off,
    they are not downloaded either. With `show` off, the first prompt and the notices about the settings are not
    printed.
    """
    if given.use_vllm is True and not given.server_url:
        require_vllm()
    require_trackers(given.report_to)
    folder = RunFolder(given.output_dir)
    settings = apply_carried(given, read_carried(folder))

    files = UserFiles()
    toolbox, agent = load_toolbox(settings, files), load_agent(settings, files)
    scorer = build_scorer(settings, files, task_rewards(toolbox, agent))
    bytecode_rewards = rewards_by_bytecode(folder, scorer.rewards)  # No more of the user's code may run before this.
    data, held_out = load_problem_sets(settings, scorer, toolbox or agent)

    source = find_model_source(settings, weights=weights)
    teacher = find_teacher_source(settings, source, weights=weights)
    codec, episode_manager = _build_codec(settings, source, toolbox)
    player = None
    if agent:
        chat_format = ChatFormat(codec, source.end_ids, source.config.model_type)
        player = AgentPlayer(agent, chat_format, _episodes_per_step(settings))
    settings = restore_template_date(settings, given, folder, data.problems, codec)
    order = prepare_data_order(settings, data, held_out, codec, source.context_length, scorer, toolbox)

    steps = settings.max_steps or math.ceil(settings.num_train_epochs * data.size / settings.prompts_per_step)
    settings = settings.replace(max_steps=steps, dtype=source.dtype_name)
    if show:
        announce_earlier_prompts(settings, folder)
        announce_settings(settings, data, codec, episode_manager)
        if agent:
            announce_agent(data, agent)
        else:
            announce_data(settings, data, held_out, codec)
    return Plan(
        settings,
        source,
        codec,
        scorer,
        data,
        held_out,
        order,
        steps,
        episode_manager,
        player,
        bytecode_rewards,
        teacher,
    )


def _build_codec(
    settings: TrainSettings, source: ModelSource, toolbox: Toolbox | None
) -> tuple[PromptCodec, EpisodeManager | None]:
    """Return the codec that turns prompts into tokens and, if the run has tools, the manager of its episodes."""
    codec = build_prompt_codec(settings, source.tokenizer, source.end_ids)
    if not toolbox:
        return codec, None
    episode_manager = EpisodeManager(
        toolbox, codec, source.end_ids, source.config.model_type, _episodes_per_step(settings)
    )
    return episode_manager.codec, episode_manager


def _episodes_per_step(settings: TrainSettings) -> int:
    """Return how many episodes the policy or the reference plays for a step's prompts, whichever is more."""
    return settings.prompts_per_step * max(settings.num_generations, settings.reference_samples)
