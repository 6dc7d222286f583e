"""Handing weights to vLLM, and making sure that it took them all."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

from torch import Tensor

from aapo.errors import AapoError
from aapo.models.loading.lora import merged_weights


def as_in_files(model: Any) -> Iterator[tuple[str, Tensor]]:
    """transformers renames and fuses weights as it loads them, and vLLM reads the files' form."""
    from transformers.core_model_loading import revert_weight_conversion

    stored = model.state_dict().keys()
    buffers = {name: buffer for name, buffer in model.named_buffers() if name in stored}  # vLLM loads these too
    # Layer by layer, so that merged and unfused copies never add up to a second model.
    for _, layer in groupby(merged_weights(model), key=lambda item: re.split(r"(?<=\.\d)(\d*)\.", item[0])[:2]):
        yield from revert_weight_conversion(model, dict(layer)).items()
    yield from revert_weight_conversion(model, buffers).items()


@contextmanager
def checking_first_load() -> Iterator[None]:
    """vLLM's own check passes over every linear layer and embedding of an unquantised model."""
    from vllm.model_executor.model_loader.default_loader import DefaultModelLoader

    track = DefaultModelLoader.track_weights_loading

    def strictly(loader: Any, model: Any, loaded: set[str] | None, quantized: bool = False) -> None:
        if not quantized:
            _check(_names(model), loaded)
        track(loader, model, loaded, quantized=quantized)

    DefaultModelLoader.track_weights_loading = strictly
    try:
        yield
    finally:
        DefaultModelLoader.track_weights_loading = track


def reload(llm: Any, weights: Iterable[tuple[str, Tensor]]) -> None:
    """vLLM only logs the weights that a reload missed, and would sample on from stale or empty ones."""
    (model,) = llm.apply_model(lambda model: model)
    wanted, load, reports = _names(model), model.load_weights, []

    def reporting(weights: Iterable[tuple[str, Tensor]]) -> set[str] | None:
        reports.append(load(weights))
        return reports[-1]

    model.load_weights = reporting
    try:
        llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
    finally:
        del model.load_weights
    _check(wanted, reports[0])


def _names(model: Any) -> set[str]:
    return {name for name, _ in model.named_parameters()}


def _check(wanted: set[str], loaded: set[str] | None) -> None:
    """A few of vLLM's models do not report what they loaded."""
    if loaded is not None and (missing := sorted(wanted - loaded)):
        raise AapoError(f"it did not load {len(missing)} of its weights, such as {missing[0]}")
