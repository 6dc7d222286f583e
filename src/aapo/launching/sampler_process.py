"""The program of one sampler: `python -m aapo.launching.sampler_process RECIPE INDEX ADDRESS`."""

import json
import os
import secrets
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import httpx

from aapo.config.builders import find_model_source, sampler_config
from aapo.config.training import TrainSettings
from aapo.distributed.network import free_port
from aapo.errors import AapoError
from aapo.launching.built_in_server import serve_built_in
from aapo.launching.samplers import CANNOT_START
from aapo.models.loading.source import ModelSource
from aapo.runs.launch_folder import LaunchFolder
from aapo.sampling.remote.types import ServerAddress
from aapo.sampling.remote.vllm_server import max_lora_rank
from aapo.sampling.vllm.choice import ENVIRONMENT_DEFAULTS, choose_vllm
from aapo.utils.storage import write_atomically
from aapo.utils.yaml_files import parse_recipe


def main(recipe: str, index: str, host: str) -> int:
    """Serve sampler `index` of the recipe file's run on a free port of `host`, with vLLM or the built-in sampler.

    Its URL and key are written to the launch folder. This returns only if vLLM exits, and then gives the exit code 1.
    """
    settings = TrainSettings.from_dict(parse_recipe(Path(recipe).read_text(encoding="utf-8"), recipe))
    source = find_model_source(settings)
    choice = choose_vllm(sampler_config(settings), source, beside=None)
    print(f"Sampling with {choice}.", flush=True)
    port, key = free_port(host), secrets.token_hex(16)
    url = httpx.URL(scheme="http", host=host, port=port, path="/v1")  # This puts an IPv6 address in brackets.
    address = ServerAddress(str(url), "vllm" if choice.is_used else "built-in", key)

    def announce() -> None:
        write_atomically(LaunchFolder(settings.output_dir).sampler_address(int(index)), json.dumps(asdict(address)))

    if not choice.is_used:
        serve_built_in(settings, source, (host, port), key, announce)
    environment = {**ENVIRONMENT_DEFAULTS, "VLLM_LOGGING_LEVEL": "INFO", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    environment |= {**os.environ, "VLLM_HOST_IP": host, "VLLM_API_KEY": key, "VLLM_SERVER_DEV_MODE": "1"}
    if settings.lora_r:
        environment["VLLM_ALLOW_RUNTIME_LORA_UPDATING"] = "1"
    options = vllm_options(settings, source) | {"host": host, "port": port}
    announce()
    # The command `vllm serve` runs this module too, but fails where the package is named vllm-cpu.
    subprocess.call([sys.executable, "-m", "vllm.entrypoints.openai.api_server", *as_flags(options)], env=environment)
    return 1


def vllm_options(settings: TrainSettings, source: ModelSource) -> dict[str, Any]:
    """Return the options of a vLLM server for this run. Those in the setting `vllm_options` override the others."""
    longest = settings.max_prompt_length + settings.max_completion_length
    adapter = source.top_adapter if settings.lora_r else None  # The run trains this one further.
    options: dict[str, Any] = {
        "model": str(source.stack.base if adapter else source.folder),
        "dtype": source.dtype_name,
        "trust_remote_code": source.trust_remote_code,
        "max_model_len": min(longest, source.context_length or longest),
        "tensor_parallel_size": settings.devices_per_sampler,
        "logprobs_mode": "processed_logprobs",
        "generation_config": "vllm",
        "language_model_only": True,
        "enable_log_requests": False,
        "disable_uvicorn_access_log": True,
    }
    if settings.lora_r:
        rank = json.loads((adapter.folder / "adapter_config.json").read_bytes())["r"] if adapter else settings.lora_r
        # The reference and the held-out scores each need an adapter besides those of the batches in flight.
        options |= {"enable_lora": True, "max_lora_rank": max_lora_rank(rank), "max_loras": settings.max_staleness + 3}
    elif settings.weight_transfer == "nccl":
        options["weight_transfer_config"] = {"backend": "nccl"}
    if source.device.type == "cpu":
        options |= {"enforce_eager": True, "enable_chunked_prefill": False}
    return options | {name.replace("-", "_"): value for name, value in settings.vllm_options.items()}


def as_flags(options: dict[str, Any]) -> list[str]:
    """Return the options as vLLM's flags: {"a_b": 1, "c": False} gives ["--a-b", "1", "--no-c"]."""
    flags = []
    for name, value in options.items():
        name = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{name}" if value else f"--no-{name}")
        else:
            flags += [f"--{name}", value if isinstance(value, str) else json.dumps(value)]
    return flags


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except AapoError as error:
        print(" ".join(str(error).split()), file=sys.stderr)
        sys.exit(CANNOT_START)
