"""The settings of `aapo check`: a few of its own, and those of training that decide how a step is computed."""

from typing import Any

from pydantic import create_model

from aapo.config.base import Settings
from aapo.config.fields import PathText, Section, setting
from aapo.config.training import TrainSettings

_FROM_TRAINING = [
    *("model", "model_revision", "trust_remote_code", "device", "dtype", "seed", "load_in_4bit"),
    *("use_vllm", "vllm_gpu_memory_utilization", "sampling_batch_size", "temperature"),
    *("micro_batch_tokens", "gradient_checkpointing", "num_processes", "fsdp", "ddp_timeout"),
    *("offload_optimizer", "device_memory_gb"),
    *("lora_r", "lora_alpha", "lora_target_modules", "lora_bias", "lora_options"),
]


class _OwnSettings(Settings):
    """The settings of `aapo check` whose defaults differ from those of training."""

    prompts_per_step: int | None = setting(
        None, Section.STEPS, "Prompts in a step. By default, 2 on a CPU and 8 on a GPU.", ge=1
    )
    num_generations: int | None = setting(
        None, Section.STEPS, "Completions for each prompt. By default, 4 on a CPU and 8 on a GPU.", ge=2
    )
    max_completion_length: int | None = setting(
        None, Section.SAMPLING, "Most tokens in a completion. By default, 40 on a CPU and 300 on a GPU.", ge=1
    )
    output_dir: PathText | None = setting(
        None, Section.OUTPUT, "Folder in which a test export is written and removed. By default, a temporary one."
    )


_shared_fields: dict[str, Any] = {
    name: (TrainSettings.model_fields[name].annotation, TrainSettings.model_fields[name]) for name in _FROM_TRAINING
}
CheckSettings: type[Settings] = create_model("CheckSettings", __base__=_OwnSettings, **_shared_fields)
