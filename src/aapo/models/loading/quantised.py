"""Dequantising checkpoints that are stored quantised, and holding a base model in 4 bits for QLoRA."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import BitsAndBytesConfig, Conv1D, PreTrainedConfig, PreTrainedModel

from aapo import upstream
from aapo.errors import AapoError
from aapo.models.loading.files import stored_dtypes
from aapo.utils.console import notice

_DEQUANTISED_ON_LOADING = ("mxfp4", "fp8", "compressed-tensors", "metal")


def stored_quantisation(config: PreTrainedConfig) -> dict[str, Any]:
    """Return the checkpoint's quantization_config as a dict, which is empty if it is not quantised."""
    of_model = getattr(config, "quantization_config", None)
    quantisation = dict(of_model or getattr(config.get_text_config(), "quantization_config", None) or {})
    if quantisation.get("load_in_4bit") or quantisation.get("load_in_8bit"):
        quantisation["quant_method"] = "bitsandbytes"
    return quantisation


def check_quantisation(config: PreTrainedConfig, name: str, four_bit: bool) -> None:
    """Raise an error if the checkpoint's quantisation cannot be undone, or a package that it needs is not installed.

    `name` is the model's name. `four_bit` says that it is to be loaded in 4 bits, which is refused if it is stored in
    another quantisation.
    """
    stored = stored_quantisation(config)
    method = stored.get("quant_method", "an unnamed format") if stored else None
    if method not in (None, "bitsandbytes", *_DEQUANTISED_ON_LOADING):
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


def check_fp8_scales(config: PreTrainedConfig, folder: Path, name: str) -> None:
    """Raise an error if the model `name` in `folder` has FP8 weights whose scales transformers would not read.

    transformers would load such weights unscaled, and only say that some keys were unexpected.
    """
    dtypes = stored_dtypes(folder)
    method = stored_quantisation(config).get("quant_method")
    fp8_weights = [weight for weight, dtype in dtypes.items() if dtype.startswith("F8")]
    if unscaled := [one for one in fp8_weights if method is None or (method == "fp8" and f"{one}_scale" in dtypes)]:
        raise AapoError(
            f"{name} holds FP8 weights, such as {min(unscaled)}, in a layout whose scales transformers does not read. "
            "Name the model that it was made from."
        )


def check_no_conv1d_layers(model: PreTrainedModel, name: str) -> None:
    """Raise an error if the model has GPT-2's transposed layers, which bitsandbytes cannot restore."""
    if any(isinstance(module, Conv1D) for module in model.modules()):
        raise AapoError(
            f"{name} stores its layers transposed, and bitsandbytes cannot restore that layout. "
            "Use it unquantised, with load_in_4bit off."
        )


def request_dequantisation(config: PreTrainedConfig) -> None:
    """Change the config so that transformers dequantises the weights as it loads them.

    By default it keeps them quantised on some GPUs, where they cannot be trained. Formats that it cannot dequantise
    while loading, such as that of bitsandbytes, are left alone.
    """
    stored = stored_quantisation(config)
    if stored.get("quant_method") in _DEQUANTISED_ON_LOADING:
        config.quantization_config = {**stored, "dequantize": True}


def remove_quantisation_config(config: PreTrainedConfig) -> None:
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)


def four_bit_config(skipped_modules: list[str]) -> BitsAndBytesConfig:
    """Return the bitsandbytes config for QLoRA: NF4 with double quantisation, for all but `skipped_modules`."""
    return BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        llm_int8_skip_modules=skipped_modules,
    )


def unquantisable_layers(model: PreTrainedModel) -> list[str]:
    """Return the names of the layers that must stay unquantised, because other code reads their weight directly."""
    lm_head = model.get_output_embeddings()
    return [name for name, module in model.named_modules() if module is lm_head or name.endswith(".dt_proj")]


def cast_unquantised(module: nn.Module, dtype: torch.dtype) -> None:
    """Cast in place every floating-point weight that is not held in 4 bits."""
    for weight in module.parameters():
        if weight.is_floating_point() and not is_four_bit(weight):
            weight.data = weight.data.to(dtype)


def is_four_bit(weight: Tensor) -> bool:
    return getattr(weight, "quant_state", None) is not None


def prepare_four_bit_layers(model: PreTrainedModel) -> None:
    """Make each 4-bit layer compute in its input's dtype, and keep its weight in a form that allows a backward pass.

    Also tell the user if fused experts, which bitsandbytes cannot quantise, hold over a tenth of the model's weights.
    """
    for module in model.modules():
        if any(is_four_bit(weight) for weight in module.parameters(recurse=False)):
            # Each layer then computes in its input's type, also where a self-test upcasts that to float32.
            module.compute_dtype = None
            module.compute_type_is_set = True
            # On a CPU with AVX-512 bfloat16, inference would otherwise repack the weight, breaking the backward pass.
            module.support_avx512bf16_for_cpu = False
    expert_size = sum(weight.numel() for weight in model.parameters() if weight.ndim == 3)
    if expert_size > 0.1 * model.num_parameters():
        notice(f"bitsandbytes cannot quantise fused experts, so {expert_size / 1e6:,.1f}M weights stay as they are.")


def dequantised_weights(model: PreTrainedModel) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and a dequantised copy of each 4-bit weight, and skip all other weights.

    The names are those that the weights have in a model without an adapter.
    """
    for name, weight in model.named_parameters():
        if is_four_bit(weight):
            from bitsandbytes.functional import dequantize_4bit  # Only a 4-bit model needs this package.

            yield name.replace(".base_layer.", "."), dequantize_4bit(weight.data, weight.quant_state)


def dequantise(model: PreTrainedModel, dtype: torch.dtype) -> None:
    """Turn a model that was loaded with any quantisation into an ordinary, trainable one, in place.

    Floating-point weights that are narrower than `dtype` are cast to it, and the others keep their type.
    """
    if getattr(model, "hf_quantizer", None) is not None and model.is_quantized:
        if hasattr(model, "is_loaded_in_4bit") or hasattr(model, "is_loaded_in_8bit"):
            model.dequantize(dtype)
            model.is_loaded_in_4bit = model.is_loaded_in_8bit = False
        else:
            model.hf_quantizer.remove_quantization_config(model)
    remove_quantisation_config(model.config)
    for weight in model.parameters():
        if weight.dtype.itemsize < dtype.itemsize and weight.is_floating_point():  # Some formats give only bfloat16.
            weight.data = weight.data.to(dtype)  # Assigning to `data` keeps tied weights tied.
    model.requires_grad_(True)
    # Saving undoes the conversions that loading made, and those that dequantised the weights cannot be undone.
    upstream.set_weight_conversions(model, None)
