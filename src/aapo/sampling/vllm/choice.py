"""Whether vLLM samples, and why."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

import torch

from aapo.devices.selection import free_memory, total_memory
from aapo.errors import AapoError, summarise
from aapo.models.loading.quantised import stored_quantisation
from aapo.models.loading.source import ModelSource
from aapo.sampling.types import SamplerConfig
from aapo.utils.console import notice

_ENVIRONMENT = {"VLLM_NO_USAGE_STATS": "1", "VLLM_LOGGING_LEVEL": "ERROR", "VLLM_CPU_KVCACHE_SPACE": "2"}
_SHARE_OF_FREE_MEMORY = 0.9


@dataclass(frozen=True)
class VllmChoice:
    is_used: bool
    reason: str

    def __str__(self) -> str:
        return f"{'vLLM' if self.is_used else 'the built-in sampler'}, because {self.reason}"


def choose_vllm(engine: SamplerConfig, source: ModelSource, beside: float = 0) -> VllmChoice:
    """Starts no engine. If vLLM cannot serve and `use_vllm` insists on it, that is an error.

    `beside` is the bytes that the caller keeps on the device while it samples.
    """
    if not engine.use_vllm:
        return VllmChoice(False, "use_vllm is off")
    if engine.use_vllm is True:
        require_vllm()
    obstacle = _obstacle(source)
    if engine.use_vllm is True:
        if obstacle:
            raise AapoError(f"use_vllm is on, but {obstacle}. Turn it off, or set it to auto.")
        return VllmChoice(True, "use_vllm is on")
    obstacle = obstacle or _lack_of_room(engine, source, beside)
    return VllmChoice(not obstacle, obstacle or "it is installed and serves this model")


def announce_choice(choice: VllmChoice, engine: SamplerConfig) -> VllmChoice:
    """Tell the user, unless they made the choice themselves."""
    if engine.use_vllm == "auto":
        notice(f"Sampling with {choice}.")
    return choice


def require_vllm() -> None:
    if find_spec("vllm") is None:
        raise AapoError("use_vllm needs vLLM. Install the extra aapo[vllm], or turn use_vllm off.")


def memory_share(engine: SamplerConfig, device: torch.device) -> float:
    """vLLM's share of the whole device. It is unset where nothing trains, and then is most of what is free."""
    return engine.vllm_gpu_memory_utilization or _SHARE_OF_FREE_MEMORY * free_memory(device) / total_memory(device)


def cpu_cache_bytes() -> float:
    """What vLLM's CPU build sets aside for keys and values."""
    return float(os.environ.get("VLLM_CPU_KVCACHE_SPACE", _ENVIRONMENT["VLLM_CPU_KVCACHE_SPACE"])) * 2**30


@contextmanager
def calling_vllm() -> Iterator[None]:
    """vLLM reads its environment on import, and logs to stdout, which is for results."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    stdout, sys.stdout = sys.stdout, sys.__stderr__ or sys.stderr
    try:
        yield
    finally:
        sys.stdout = stdout


def _obstacle(source: ModelSource) -> str | None:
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

            if (built_for := current_platform.device_type) != source.device.type:
                return f"the installed vLLM runs on {built_for or 'no device here'}, not on {source.device.type}"
        except Exception as error:  # a build for another torch or CUDA may fail in any way
            return f"vLLM cannot be imported ({summarise(error)})"
        try:
            config = ModelConfig(
                # The model's own `folder` may have to be written first, and differs in kind only if quantised.
                str(source.folder if stored_quantisation(source.config) else source.stack.base),
                dtype=source.dtype_name,
                trust_remote_code=source.trust_remote_code,
                skip_tokenizer_init=True,
                language_model_only=True,
            )
        except Exception as error:
            return f"vLLM does not serve {source.name} ({explain(error)})"
    return None if config.runner_type == "generate" else f"vLLM does not generate text with {source.name}"


def explain(error: Exception) -> str:
    """vLLM's checks come wrapped in pydantic's errors, whose first line says nothing."""
    faults = error.errors() if type(error).__name__ == "ValidationError" and hasattr(error, "errors") else []
    if not faults:
        return summarise(error).replace("max_num_seqs", "sampling_batch_size")
    return faults[0]["msg"].removeprefix("Value error, ").partition(" Supported architectures")[0][:300]


def _lack_of_room(engine: SamplerConfig, source: ModelSource, beside: float) -> str | None:
    if source.device.type != "cuda":
        return None
    total = total_memory(source.device)
    share = memory_share(engine, source.device) * total
    described = f"the {share / 1e9:.0f} GB that vllm_gpu_memory_utilization gives vLLM"
    if source.outline().num_parameters() * source.dtype.itemsize >= share:
        return f"the weights do not fit in {described}"
    if share + beside > total:
        return f"{described} do not fit beside the {beside / 1e9:.0f} GB of training"
    return None
