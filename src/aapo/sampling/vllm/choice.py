"""Deciding whether vLLM samples, and saying why."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec

import torch

from aapo.devices.selection import free_memory, total_memory
from aapo.errors import AapoError, summarise_error
from aapo.models.loading.quantised import stored_quantisation
from aapo.models.loading.source import ModelSource
from aapo.sampling.types import SamplerConfig
from aapo.utils.console import notice
from aapo.utils.environment import temporary_environment

ENVIRONMENT_DEFAULTS = {"VLLM_NO_USAGE_STATS": "1", "VLLM_LOGGING_LEVEL": "ERROR", "VLLM_CPU_KVCACHE_SPACE": "2"}
_SHARE_OF_FREE_MEMORY = 0.9


@dataclass(frozen=True)
class VllmChoice:
    """Whether vLLM samples, with the reason that the user is given."""

    is_used: bool
    reason: str

    def __str__(self) -> str:
        return f"{'vLLM' if self.is_used else 'the built-in sampler'}, because {self.reason}"


def choose_vllm(config: SamplerConfig, source: ModelSource, beside: float | None = 0) -> VllmChoice:
    """Decide whether to use vLLM, without starting an engine. Raise if `use_vllm` is on and vLLM cannot be used.

    `beside` is the number of bytes that the caller keeps on the device while it samples. It is None for a server,
    whose devices are not measured.
    """
    if not config.use_vllm:
        return VllmChoice(False, "use_vllm is off")
    if config.use_vllm is True:
        require_vllm()
        if obstacle := _why_unsupported(source):
            raise AapoError(f"use_vllm is on, but {obstacle}. Turn it off, or set it to auto.")
        return VllmChoice(True, "use_vllm is on")
    obstacle = _why_unsupported(source)
    if not obstacle and beside is not None:
        obstacle = _why_memory_is_short(config, source, beside)
    if obstacle:
        return VllmChoice(False, obstacle)
    return VllmChoice(True, "it is installed and serves this model")


def announce_choice(choice: VllmChoice, config: SamplerConfig) -> VllmChoice:
    """Tell the user which sampler was chosen if `use_vllm` is auto, and return the choice."""
    if config.use_vllm == "auto":
        notice(f"Sampling with {choice}.")
    return choice


def require_vllm() -> None:
    """Raise if vLLM is not installed."""
    if find_spec("vllm") is None:
        raise AapoError("use_vllm needs vLLM. Install the extra aapo[vllm], or turn use_vllm off.")


def gpu_memory_utilization(config: SamplerConfig, device: torch.device) -> float:
    """Return the fraction of the device's total memory that vLLM may take.

    This is `vllm_gpu_memory_utilization` or, if that is unset as it is outside training, most of what is free now.
    """
    return config.vllm_gpu_memory_utilization or _SHARE_OF_FREE_MEMORY * free_memory(device) / total_memory(device)


def cpu_cache_bytes() -> float:
    """Return the number of bytes that vLLM's CPU build sets aside for its KV cache."""
    return float(os.environ.get("VLLM_CPU_KVCACHE_SPACE", ENVIRONMENT_DEFAULTS["VLLM_CPU_KVCACHE_SPACE"])) * 2**30


def vllm_environment() -> AbstractContextManager[None]:
    """Return a context inside which the environment variables that vLLM reads are set."""
    wanted = {name: os.environ.get(name, default) for name, default in ENVIRONMENT_DEFAULTS.items()}
    return temporary_environment(wanted | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"})


@contextmanager
def calling_vllm() -> Iterator[None]:
    """Set the variables that vLLM reads, and send its log to stderr, since stdout is for results."""
    with vllm_environment(), redirect_stdout(sys.__stderr__ or sys.stderr):
        yield


def summarise_vllm_error(error: Exception) -> str:
    """Return an error's cause in one line. vLLM's checks come wrapped in pydantic's errors, which bury it."""
    details = error.errors() if type(error).__name__ == "ValidationError" and hasattr(error, "errors") else []
    if not details:
        return summarise_error(error).replace("max_num_seqs", "sampling_batch_size")
    return details[0]["msg"].removeprefix("Value error, ").partition(" Supported architectures")[0][:300]


def _why_unsupported(source: ModelSource) -> str | None:
    """Return why vLLM cannot serve this model on its device, or None if it can."""
    if source.device.type not in ("cuda", "cpu"):
        return f"vLLM does not run on {source.device.type}"
    if source.four_bit:
        return "vLLM cannot share the 4-bit weights of load_in_4bit"
    if find_spec("vllm") is None:
        return "vLLM is not installed (the extra aapo[vllm] has it)"
    with calling_vllm():
        try:
            from vllm.config import ModelConfig
            from vllm.platforms import current_platform

            built_for = current_platform.device_type
        except Exception as error:  # A build for another torch or CUDA may fail in any way.
            return f"vLLM cannot be imported ({summarise_error(error)})"
        if built_for != source.device.type:
            return f"the installed vLLM runs on {built_for or 'no device here'}, not on {source.device.type}"
        try:
            model_config = ModelConfig(
                # `source.folder` may write a merged copy. The base has the same config, unless it is quantised.
                str(source.folder if stored_quantisation(source.config) else source.stack.base),
                dtype=source.dtype_name,
                trust_remote_code=source.trust_remote_code,
                skip_tokenizer_init=True,
                language_model_only=True,
            )
        except Exception as error:
            return f"vLLM does not serve {source.name} ({summarise_vllm_error(error)})"
    return None if model_config.runner_type == "generate" else f"vLLM does not generate text with {source.name}"


def _why_memory_is_short(config: SamplerConfig, source: ModelSource, training_bytes: float) -> str | None:
    """Return why vLLM's share of a GPU is too small for the weights or too large beside training, or else None."""
    if source.device.type != "cuda":
        return None
    total_bytes = total_memory(source.device)
    vllm_bytes = gpu_memory_utilization(config, source.device) * total_bytes
    share = f"the {vllm_bytes / 1e9:.0f} GB that vllm_gpu_memory_utilization gives vLLM"
    if source.meta_model().num_parameters() * source.dtype.itemsize >= vllm_bytes:
        return f"the weights do not fit in {share}"
    if vllm_bytes + training_bytes > total_bytes:
        return f"{share} do not fit beside the {training_bytes / 1e9:.0f} GB of training"
    return None
