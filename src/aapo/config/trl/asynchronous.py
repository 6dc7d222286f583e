"""Translating the keys of TRL's AsyncGRPOConfig."""

from collections.abc import Mapping
from typing import Any

from aapo.errors import AapoError
from aapo.utils.console import notice_once

_RENAMED = {
    "vllm_server_base_url": "server_url",
    "vllm_server_timeout": "server_timeout",
    "vllm_importance_sampling_clip_min": "stale_ratio_min",
    "vllm_importance_sampling_clip_max": "stale_ratio_max",
    "token_budget": "micro_batch_tokens",
    "max_concurrent_rollouts": "sampling_batch_size",
}
_WITHOUT_EFFECT = ("num_sampler_logprobs", "rollout_worker_timeout", "ignore_data_skip")


def translate_async_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the values in which AsyncGRPOConfig's keys have aapo's names, or are dropped if unused.

    Values without max_staleness are taken for a plain GRPOConfig's, and stay as they are. Raise if weight_sync_steps is
    not 1.
    """
    translated = dict(values)
    if "max_staleness" not in values:
        return translated
    if translated.pop("weight_sync_steps", 1) != 1:
        raise AapoError("weight_sync_steps is not offered, since each batch has its own weights. Raise max_staleness.")
    if translated.pop("score_centering", False):
        notice_once("score_centering is not offered, so the loss is the one that TRL has with it turned off.")
    for name in _WITHOUT_EFFECT:
        translated.pop(name, None)
    if translated.get("num_samplers"):
        translated.pop("vllm_server_base_url", None)
    for theirs, ours in _RENAMED.items():
        if (value := translated.pop(theirs, None)) is not None:
            translated.setdefault(ours, value)
    return translated
