"""Weights that are stored quantised, and weights that we hold in 4 bits."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import BitsAndBytesConfig
from transformers.pytorch_utils import Conv1D

from aapo.errors import AapoError
from aapo.models.loading.files import eight_bit_tensors
from aapo.utils.console import notice

_WIDENED_ON_LOADING = ("mxfp4", "fp8", "compressed-tensors", "metal")


def stored_quantisation(config: Any) -> dict[str, Any]:
    found = getattr(config, "quantization_config", None) or getattr(config.get_text_config(), "quantization_config", {})
    found = dict(found or {})
    if found.get("load_in_4bit") or found.get("load_in_8bit"):
        found["quant_method"] = "bitsandbytes"
    return found


def check_quantisation(config: Any, name: str, four_bit: bool) -> None:
    stored = stored_quantisation(config)
    method = stored.get("quant_method", "an unnamed format") if stored else None
    if method not in (None, "bitsandbytes", *_WIDENED_ON_LOADING):
        raise AapoError(
            f"{name} is quantised with {method}, which transformers cannot turn back into plain weights. "
            "Name the model that it was made from; load_in_4bit saves as much memory."
        )
    if four_bit and stored and not stored.get("load_in_4bit"):
        raise AapoError(f"{name} is already quantised with {method}. Turn load_in_4bit off, or name a plain model.")
    if method == "compressed-tensors" and find_spec("compressed_tensors") is None:
        raise AapoError(f"{name} is quantised with compressed-tensors. Install the package of that name.")
    if (four_bit or method == "bitsandbytes") and find_spec("bitsandbytes") is None:
        raise AapoError(f"Holding {name} in 4 or 8 bits needs bitsandbytes. Install the extra aapo[qlora].")


def refuse_unread_scales(config: Any, folder: Path, name: str) -> None:
    """transformers would load such weights without their scales, and only say that some keys were unexpected."""
    in_bytes, names = eight_bit_tensors(folder)
    method = stored_quantisation(config).get("quant_method")
    if unread := [one for one in in_bytes if method is None or (method == "fp8" and f"{one}_scale" in names)]:
        raise AapoError(
            f"{name} holds FP8 weights, such as {min(unread)}, in a layout whose scales transformers does not read. "
            "Name the model that it was made from."
        )


def ask_for_plain_weights(config: Any) -> None:
    """Left to itself, transformers keeps them quantised on some GPUs, where they cannot be trained."""
    if (stored := stored_quantisation(config)).get("quant_method") in _WIDENED_ON_LOADING:
        config.quantization_config = {**stored, "dequantize": True}


def four_bit_config(skipped: list[str]) -> BitsAndBytesConfig:
    """QLoRA's choice: NF4, with the blocks' scales quantised too."""
    return BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        llm_int8_skip_modules=skipped,
    )


def refuse_transposed_layers(outline: Any, name: str) -> None:
    if any(isinstance(module, Conv1D) for module in outline.modules()):
        raise AapoError(
            f"{name} stores its layers transposed, and bitsandbytes would not give them back so. "
            "Use it unquantised, with load_in_4bit off."
        )


def read_directly(outline: Any) -> list[str]:
    """The layers whose weight the model uses itself, which must therefore stay plain."""
    head = outline.get_output_embeddings()
    return [name for name, module in outline.named_modules() if module is head or name.endswith(".dt_proj")]


def cast_unquantised(model: Any, dtype: torch.dtype) -> None:
    for weight in model.parameters():
        if weight.is_floating_point() and not is_four_bit(weight):
            weight.data = weight.data.to(dtype)


def is_four_bit(weight: Tensor) -> bool:
    return getattr(weight, "quant_state", None) is not None


def prepare_four_bit(model: Any) -> None:
    for module in model.modules():
        if any(map(is_four_bit, module.parameters(recurse=False))):
            # Each layer then computes in its input's type, also where a trial widens that to float32.
            module.compute_dtype, module.compute_type_is_set = None, True
            # On such a CPU, the first pass without a gradient would repack the weight into a form that has none.
            module.support_avx512bf16_for_cpu = False
    experts = sum(weight.numel() for weight in model.parameters() if weight.ndim == 3)
    if experts > 0.1 * model.num_parameters():
        notice(f"bitsandbytes cannot quantise fused experts, so {experts / 1e6:,.1f}M weights stay as they are.")


def widened(weight: Any) -> Tensor:
    from bitsandbytes.functional import dequantize_4bit

    return dequantize_4bit(weight.data, weight.quant_state)


def rounded_weights(model: Any) -> Iterator[tuple[str, Tensor]]:
    """The values of the 4-bit weights, one at a time, under their names in the plain model."""
    for name, weight in model.named_parameters():
        if is_four_bit(weight):
            yield name.replace(".base_layer.", "."), widened(weight)


def make_plain(model: Any, dtype: torch.dtype) -> None:
    """Turn bitsandbytes' layers, if there are any, into ordinary ones."""
    if getattr(model, "hf_quantizer", None) is not None and model.is_quantized:
        if hasattr(model, "is_loaded_in_4bit") or hasattr(model, "is_loaded_in_8bit"):
            model.dequantize(dtype)
            model.is_loaded_in_4bit = model.is_loaded_in_8bit = False
        else:
            model.hf_quantizer.remove_quantization_config(model)
    for config in (model.config, model.config.get_text_config()):
        vars(config).pop("quantization_config", None)
    for weight in model.parameters():
        if weight.dtype.itemsize < dtype.itemsize and weight.is_floating_point():  # some widen to bfloat16 only
            weight.data = weight.data.to(dtype)  # in place, so that tied weights stay one
    model.requires_grad_(True)
    # Saving undoes the conversions that loading made, and those that widened the weights cannot be undone.
    model._weight_conversions = None
