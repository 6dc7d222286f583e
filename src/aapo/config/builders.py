"""Building the objects that a job works with from its settings."""

from collections.abc import Sequence
from pathlib import Path

from aapo.agents.agent import Agent, AgentConfig
from aapo.config.agent import AgentSettings
from aapo.config.base import ModelSettings, ServerSettings
from aapo.config.rewards import RewardSettings
from aapo.config.tools import ToolSettings
from aapo.config.training import ReferenceSettings, TrainSettings
from aapo.data.messages import NO_TEMPLATE
from aapo.devices.selection import choose_device, choose_dtype
from aapo.errors import AapoError
from aapo.grading.programs import CodeConfig
from aapo.models.loading.lora import LoraSpec
from aapo.models.loading.source import ModelSource
from aapo.policy.trainable import PolicyConfig
from aapo.rewards.agent import AgentReward
from aapo.rewards.builtin import BuiltInReward, LengthRewardConfig
from aapo.rewards.custom import CustomReward
from aapo.rewards.external import ExternalReward
from aapo.rewards.judge import JudgeConfig
from aapo.rewards.loading import RewardLoader
from aapo.rewards.reward_model import RewardModelConfig
from aapo.rewards.scorer import Reward, Scorer
from aapo.rewards.verdicts import GoldChecker
from aapo.runs.model_stack import checkpoint_weight_names, resolve_model_stack
from aapo.sampling.types import SamplerConfig, ServerConfig
from aapo.tools.toolbox import Toolbox, ToolConfig
from aapo.user_code.functions import UserFiles
from aapo.utils.paths import user_path


def find_model_source(settings: ModelSettings, *, weights: bool = True) -> ModelSource:
    """Find or download the model's files, and choose its device and dtype.

    With `weights` off, no weights are downloaded.
    """
    device = choose_device(settings.device)
    return ModelSource(
        dtype=choose_dtype(settings.dtype, device),
        device=device,
        stack=resolve_model_stack(
            settings.model, settings.model_revision, weights=weights, trust_remote_code=settings.trust_remote_code
        ),
        trust_remote_code=settings.trust_remote_code,
        four_bit=settings.load_in_4bit,
        template=None if settings.chat_template == NO_TEMPLATE else settings.chat_template,
        tokenizer_folder=_tokenizer_folder(settings) if isinstance(settings, TrainSettings) else None,
        is_trained=isinstance(settings, TrainSettings),
    )


def sampler_config(settings: ModelSettings) -> SamplerConfig:
    """Return the settings that decide which sampler is opened, with those of the server if one is named.

    For training, the result names no server, because a run reaches its servers through a pool. For `aapo reference`, it
    names the first reference server, or else the first of `server_url`.
    """
    url = settings.server_url if isinstance(settings, ServerSettings) else None
    if isinstance(settings, TrainSettings):  # A run's own servers form a pool, which `Samplers` opens.
        urls = [*settings.reference_server_urls, *settings.server_urls]
        url = urls[0] if urls and isinstance(settings, ReferenceSettings) else None
    server = settings.select(ServerConfig, server_url=url) if url else None
    return settings.select(SamplerConfig, server=server)


def load_toolbox(settings: ToolSettings, files: UserFiles) -> Toolbox | None:
    """Load the user's tools and environments, or return None if the job has neither."""
    if not (settings.tools or settings.environment_factory):
        return None
    return Toolbox(settings.select(ToolConfig), settings.select(CodeConfig), files)


def load_agent(settings: AgentSettings, files: UserFiles) -> Agent | None:
    """Load the user's agent, or return None if the job has none. `settings` must also be `RewardSettings`."""
    return Agent(settings.select(AgentConfig), files) if settings.agent else None


def task_rewards(toolbox: Toolbox | None, agent: Agent | None) -> list[ExternalReward]:
    """Return the rewards that the job's environments or its agent give by themselves."""
    if agent:
        return [AgentReward(agent)]
    return [CustomReward(function) for function in toolbox.rewards] if toolbox else []


def load_rewards(settings: RewardSettings, files: UserFiles) -> list[BuiltInReward | ExternalReward]:
    """Load each entry of `reward_funcs`, in order. `settings` must also be `ModelSettings` and `CodeSettings`."""
    loader = RewardLoader(
        files,
        settings.select(CodeConfig),
        settings.select(JudgeConfig),
        settings.select(RewardModelConfig),
        settings.concurrent_rewards,
    )
    tokenizers = settings.reward_processing_classes or [None] * len(settings.reward_funcs)
    return list(map(loader.load, settings.reward_funcs, tokenizers))


def build_scorer(settings: TrainSettings, files: UserFiles, of_task: Sequence[ExternalReward] = ()) -> Scorer:
    """Load `reward_funcs` into a scorer, followed by `of_task`, the rewards of the environments or the agent.

    As in TRL, each of `of_task` has a weight of 1. If there is no reward at all, the scorer uses accuracy, or a
    constant 0 if the run has a teacher.
    """
    rewards: list[Reward] = [*load_rewards(settings, files), *of_task]
    if settings.teacher_model and not rewards:
        rewards = [BuiltInReward("none", lambda inputs: [0.0] * len(inputs.problems))]
    weights = settings.reward_weights
    if weights:
        weights = weights + [1.0] * len(of_task)
    checker, length_config = settings.select(GoldChecker), settings.select(LengthRewardConfig)
    return Scorer(rewards or ["accuracy"], checker, weights, length_config, settings.reward_datasets)


def policy_config(settings: TrainSettings) -> PolicyConfig:
    """Return the settings that decide which weights are trained and how they are held.

    The result includes the names of the weights in the run's newest checkpoint, which are read from output_dir.
    """
    run = user_path(settings.output_dir)
    return settings.select(
        PolicyConfig,
        lora=LoraSpec.from_settings(vars(settings)),
        run_folder=run,
        checkpoint_names=checkpoint_weight_names(run),
    )


def _tokenizer_folder(settings: TrainSettings) -> Path | None:
    """Return the folder that `processing_class` names, or None if that is not set. Raise if there is no such folder."""
    if not settings.processing_class:
        return None
    folder = user_path(settings.processing_class).absolute()
    if not folder.is_dir():
        raise AapoError(f"There is no folder {folder}. Check processing_class.")
    return folder
