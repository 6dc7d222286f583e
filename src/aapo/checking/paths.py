"""The path that each phase takes, and why, in words."""

from collections.abc import Sequence

import torch

from aapo.kernels.self_test import SelfTestResult
from aapo.models.forward.capabilities import Capabilities


def describe_paths(
    capabilities: Capabilities, of_sampler: Sequence[SelfTestResult] | None, device: torch.device
) -> dict[str, str]:
    """`of_sampler` is None where vLLM samples."""
    outcomes, is_cpu = [*capabilities.self_tests, *(of_sampler or ())], device.type == "cpu"

    def either(part: str, used: str, instead: str) -> str:
        tried = [outcome for outcome in outcomes if outcome.part == part]
        obstacles = "; ".join(dict.fromkeys(outcome.obstacle for outcome in tried if outcome.obstacle))
        if not obstacles:
            return f"{used}, which passed its trial"
        if any(tried):
            return f"{used} in some layers, and in the others {instead}: {obstacles}"
        return f"{instead}, not {used}: {obstacles}"

    lines = {"Path": either("packing", "the fast path", "the plain path")}
    if capabilities.is_fast:
        if of_sampler is not None:
            kernel = "our C kernel" if is_cpu else "paged flash attention"
            lines["Decoding"] = either("paged-attention", kernel, "torch's attention in float32")
            replays = "a replayed step" if is_cpu else "a CUDA graph"
            lines["Launches"] = either("graphs", replays, "one operation at a time")
        if any(outcome.part == "products" for outcome in outcomes):
            lines["Products"] = "for sampling's linear layers, " + either("products", "our C kernel", "oneDNN")
        plain = "torch's CPU attention" if is_cpu else "tiled attention in float32"
        lines["Update"] = either("flash-attention", "our C kernel" if is_cpu else "flash attention", plain)
    else:
        if of_sampler is not None:
            together = "prompts of any length" if capabilities.pads_left else "prompts of equal length"
            lines["Decoding"] = (
                f"{together} together, on the model's own cache" if capabilities.has_cache else "with no cache"
            )
        lines["Update"] = (
            f"padded batches, with each prompt computed {'once' if capabilities.shares_prompts else 'for each sample'}"
        )
        if obstacle := next((one.obstacle for one in outcomes if one.part == "batching" and not one), None):
            lines["Update"] += f" ({obstacle})"
    if any(outcome.part == "merged-lora" for outcome in outcomes):
        lines["Adapter"] = "for sampling, " + either("merged-lora", "a merged copy", "its own layers")
    if any(outcome.part == "layer-kernels" for outcome in outcomes):
        lines["Layers"] = either("layer-kernels", "the field's kernels", "torch operations")
    lines["Norms"] = either("fused-norm", "our C kernel" if is_cpu else "torch's fused RMS norm", "the model's own")
    for name, part in {"Gates": "fused-gate", "Rotations": "fused-rotation", "Softmax": "fused-softmax"}.items():
        if any(outcome.part == part for outcome in outcomes):
            lines[name] = either(part, "our C kernel", "torch operations")
    lines["Logits"] = (
        "in chunks" if capabilities.rule else "whole, a sample at a time: the model makes them in its own way"
    )
    return lines
