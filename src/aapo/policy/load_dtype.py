"""Choosing the type in which the policy is loaded, so that many ranks need not each hold a copy in host memory.

Weights that keep the type of their files are memory-mapped, not copied, so a host's ranks share them.
"""

import torch
from safetensors import SafetensorError, safe_open

from aapo.models.loading.files import weight_files
from aapo.models.loading.quantised import stored_quantisation
from aapo.models.loading.source import ModelSource

_TORCH_DTYPES = {"BF16": torch.bfloat16, "F16": torch.float16, "F32": torch.float32}


def dtype_to_load(source: ModelSource, has_adapter: bool) -> torch.dtype:
    """Return the dtype in which to load the model for training, which is either the compute dtype or float32.

    It is the compute dtype under LoRA, or if the weights can be memory-mapped in that dtype. In the second case, the
    float32 master weights are upcast from it later, which loses nothing.
    """
    return source.dtype if has_adapter or mapped_dtype(source) == source.dtype else torch.float32


def mapped_dtype(source: ModelSource) -> torch.dtype | None:
    """Return the type in which the weights can be memory-mapped from their files, or None if loading must copy them.

    If the weights have not been downloaded, as in a dry run, return the dtype that the config names.
    """
    if source.stack.overlays or source.is_rounded_to_4_bits or stored_quantisation(source.config):
        return None
    files = weight_files(source.stack.base)
    if not files:  # A dry run does not download them.
        return getattr(source.config, "dtype", None)
    dtypes: set[str] = set()
    for file in files:
        try:
            with safe_open(file, "pt") as tensors:
                names = tensors.keys()
                dtypes |= {tensors.get_slice(name).get_dtype() for name in names}
        except SafetensorError:  # The file has another format, or is damaged, which loading reports.
            return None
        if any(".experts.0." in name for name in names):  # transformers fuses separate experts into a new tensor.
            return None
    return _TORCH_DTYPES.get(dtypes.pop()) if len(dtypes) == 1 else None
