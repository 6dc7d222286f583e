"""The settings of `aapo check`: those of training that decide how it is computed."""

from typing import Any

from pydantic import create_model

from aapo.config.base import PathText, Settings, setting
from aapo.config.training import TrainSettings

SHARED = ["model", "model_revision", "trust_remote_code", "device", "dtype", "seed", "load_in_4bit"]
SHARED += ["use_vllm", "vllm_gpu_memory_utilization", "sampling_batch_size", "temperature"]
SHARED += ["micro_batch_tokens", "gradient_checkpointing", "num_processes", "fsdp", "ddp_timeout"]
SHARED += ["offload_optimizer", "device_memory_gb"]
SHARED += ["lora_r", "lora_alpha", "lora_target_modules", "lora_bias", "lora_options"]


class _OwnSettings(Settings):
    prompts_per_step: int | None = setting(None, "Prompts in a step; else 2 on a CPU and 8 on a GPU", ge=1)
    num_generations: int | None = setting(None, "Completions of each; else 4 on a CPU and 8 on a GPU", ge=2)
    max_completion_length: int | None = setting(None, "Their limit; else 40 on a CPU and 300 on a GPU", ge=1)
    output_dir: PathText | None = setting(
        None, "Where the trial export is written, and removed; else a temporary folder"
    )


_shared: dict[str, Any] = {
    name: (TrainSettings.model_fields[name].annotation, TrainSettings.model_fields[name]) for name in SHARED
}
CheckSettings: type[Settings] = create_model("CheckSettings", __base__=_OwnSettings, **_shared)
