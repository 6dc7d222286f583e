"""Loading the model on many ranks without a copy of it in host memory for each.

Weights that keep the type of their files are mapped, not copied, so a host's ranks share them.
"""

import torch
from safetensors import SafetensorError, safe_open

from aapo.models.loading.files import weight_files
from aapo.models.loading.quantised import stored_quantisation
from aapo.models.loading.source import ModelSource

_TYPES = {"BF16": torch.bfloat16, "F16": torch.float16, "F32": torch.float32}


def starting_dtype(source: ModelSource, has_adapter: bool) -> torch.dtype:
    """The masters are float32, but can be widened later from files that hold no more than the compute precision."""
    return source.dtype if has_adapter or mapped_dtype(source) == source.dtype else torch.float32


def mapped_dtype(source: ModelSource) -> torch.dtype | None:
    """The type in which the model loads without a copy, if there is one."""
    if source.stack.overlays or source.is_rounded or stored_quantisation(source.config):
        return None
    if not (files := weight_files(source.stack.base)):  # a dry run does not download them
        return getattr(source.config, "dtype", None)
    kinds: set[str] = set()
    for file in files:
        try:
            with safe_open(file, "pt") as tensors:
                names = tensors.keys()
                kinds |= {tensors.get_slice(name).get_dtype() for name in names}
        except SafetensorError:  # another format, or damage, which loading reports
            return None
        if any(".experts.0." in name for name in names):  # transformers fuses them
            return None
    return _TYPES.get(kinds.pop()) if len(kinds) == 1 else None
