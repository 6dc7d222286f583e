"""Parts of the program that more than one job makes from its settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aapo.config.base import ModelSettings, ServerSettings
from aapo.config.tools import ToolSettings
from aapo.config.training import TrainSettings
from aapo.data.messages import NO_TEMPLATE
from aapo.devices.selection import choose_device, choose_dtype
from aapo.errors import AapoError
from aapo.grading.programs import CodeConfig
from aapo.models.loading.lora import Lora
from aapo.models.loading.source import ModelSource
from aapo.policy.trainable import TuningConfig
from aapo.runs.as_model import find_stack, names_in_run
from aapo.sampling.types import SamplerConfig, ServerConfig
from aapo.tools.toolbox import Toolbox, ToolConfig
from aapo.user_code.functions import UserFiles, recipe_name
from aapo.utils.paths import user_path


def model_source(settings: ModelSettings, *, weights: bool = True) -> ModelSource:
    device = choose_device(settings.device)
    return ModelSource(
        dtype=choose_dtype(settings.dtype, device),
        device=device,
        stack=find_stack(
            settings.model, settings.model_revision, weights=weights, trust_remote_code=settings.trust_remote_code
        ),
        trust_remote_code=settings.trust_remote_code,
        four_bit=settings.load_in_4bit,
        template=None if settings.chat_template == NO_TEMPLATE else settings.chat_template,
        tokenizer_folder=_tokenizer_folder(settings) if isinstance(settings, TrainSettings) else None,
        is_trained=isinstance(settings, TrainSettings),
    )


def sampler_config(settings: ModelSettings) -> SamplerConfig:
    server = settings.select(ServerConfig) if isinstance(settings, ServerSettings) and settings.server_url else None
    return settings.select(SamplerConfig, server=server)


def load_toolbox(settings: ToolSettings, files: UserFiles) -> Toolbox | None:
    if not (settings.tools or settings.environment_factory):
        return None
    return Toolbox(settings.select(ToolConfig), settings.select(CodeConfig), files)


def tools_by_name(settings: ToolSettings) -> dict[str, Any]:
    """As plain values that mean the same from any working folder."""
    factory = settings.environment_factory
    if isinstance(factory, Mapping):
        factory = {str(name): recipe_name(one) for name, one in factory.items()}
    elif factory:
        factory = recipe_name(factory)
    return {"tools": list(map(recipe_name, settings.tools)), "environment_factory": factory}


def tuning_config(settings: TrainSettings) -> TuningConfig:
    run = user_path(settings.output_dir)
    return settings.select(TuningConfig, lora=Lora.of(vars(settings)), run=run, stored_names=names_in_run(run))


def _tokenizer_folder(settings: TrainSettings) -> Path | None:
    if not settings.processing_class:
        return None
    folder = user_path(settings.processing_class).absolute()
    if not folder.is_dir():
        raise AapoError(f"There is no folder {folder}. Check processing_class.")
    return folder
