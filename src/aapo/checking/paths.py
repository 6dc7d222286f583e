"""Describing which implementation each part of a training step uses, and why any fast path is off."""

from collections.abc import Sequence

import torch

from aapo.kernels.self_test import SelfTestResult
from aapo.models.forward.capabilities import Capabilities


def describe_paths(
    capabilities: Capabilities, sampler_tests: Sequence[SelfTestResult] | None, device: torch.device
) -> dict[str, str]:
    """Return a line for each part of a step, by its label, that says whether it uses its fast path, and if not, why.

    `sampler_tests` is None if vLLM samples.
    """
    results = [*capabilities.self_tests, *(sampler_tests or ())]
    tested_parts = {result.fast_path for result in results}
    is_cpu, uses_native_sampler = device.type == "cpu", sampler_tests is not None
    kernel = f"aapo's {'C' if is_cpu else 'Triton'} kernel"

    def choice(part: str, fast: str, fallback: str) -> str:
        return _describe_choice([result for result in results if result.fast_path == part], fast, fallback)

    lines = {"Path": choice("packing", "the fast path", "the plain path")}
    if capabilities.uses_packing:
        if uses_native_sampler:
            lines["Decoding"] = choice("paged-attention", kernel, "torch's attention in float32")
            graph = "a replay of the recorded decoding step" if is_cpu else "a CUDA graph"
            lines["Graphs"] = choice("graphs", graph, "one operation at a time")
        if "products" in tested_parts:
            lines["Matmul"] = "for sampling's linear layers, " + choice("products", kernel, "oneDNN")
        if is_cpu:
            lines["Update"] = choice("flash-attention", kernel, "torch's CPU attention")
        else:
            lines["Update"] = choice("flash-attention", "flash attention", "tiled attention in float32")
    else:
        if uses_native_sampler:
            lines["Decoding"] = _describe_plain_decoding(capabilities)
        lines["Update"] = _describe_plain_update(capabilities, results)
    if "merged-lora" in tested_parts:
        lines["Adapter"] = "for sampling, " + choice("merged-lora", "a merged copy", "the adapter's own layers")
    if "layer-kernels" in tested_parts:
        lines["Layers"] = choice("layer-kernels", "the optional recurrent-layer kernels", "torch operations")
    lines["Norms"] = choice("fused-norm", kernel if is_cpu else "torch's fused RMS norm", "the model's own norm")
    for label, part in {"RoPE": "fused-rotation", "Softmax": "fused-softmax"}.items():
        if part in tested_parts:
            lines[label] = choice(part, kernel, "torch operations")
    if capabilities.logit_transform:
        lines["Logits"] = "computed in chunks"
    else:
        lines["Logits"] = "computed whole, one sample at a time, because this model has its own way of making them"
    return lines


def _describe_choice(results: Sequence[SelfTestResult], fast: str, fallback: str) -> str:
    """Return text that says whether a fast implementation or its fallback is in use, and why, from its self-tests.

    `fast` and `fallback` are the words by which the text refers to the two.
    """
    reasons = "; ".join(dict.fromkeys(result.failure_reason for result in results if result.failure_reason))
    if not reasons:
        return f"{fast}, which passed its self-test"
    if any(result.failure_reason is None for result in results):
        return f"{fast} in some layers, and in the others {fallback}: {reasons}"
    return f"{fallback}, not {fast}: {reasons}"


def _describe_plain_decoding(capabilities: Capabilities) -> str:
    """Describe how the built-in sampler batches and caches for a model that cannot use the fast path."""
    if not capabilities.has_cache:
        return "with no cache"
    return f"batches of prompts of {'any' if capabilities.pads_left else 'equal'} length, on the model's own cache"


def _describe_plain_update(capabilities: Capabilities, results: Sequence[SelfTestResult]) -> str:
    """Describe how the update batches samples for a model that cannot use the fast path, with any failed self-test."""
    text = f"padded batches, with each prompt computed {'once' if capabilities.shares_prompts else 'for each sample'}"
    reasons = [result.failure_reason for result in results if result.fast_path == "batching" and result.failure_reason]
    return f"{text} ({reasons[0]})" if reasons else text
