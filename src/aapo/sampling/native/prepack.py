"""Faster projections for sampling on a CPU.

With few rows, a product spends most of its time rearranging the weights, so that is done once.
Projections that read the same input are also joined into one.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from aapo.kernels.cpu.matmul import Panels

_SIBLINGS = [("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj")]
_TYPICAL_ROWS = 32


def can_prepack(device: torch.device, dtype: torch.dtype) -> bool:
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def prepack(model: Any, has_panels: bool) -> None:
    for parent in list(model.modules()):
        linears = {name: child for name, child in parent.named_children() if type(child) is nn.Linear}
        linears = {name: linear for name, linear in linears.items() if linear.weight.numel()}
        families = [names for names in _SIBLINGS if linears.keys() >= set(names)]
        families = [names for names in families if len({linears[name].in_features for name in names}) == 1]
        families += [(name,) for name in linears if not any(name in names for names in families)]
        for names in families:
            product = _Product([linears[name] for name in names], has_panels)
            for index, name in enumerate(names):
                setattr(parent, name, _Projection(product, index))


class _OneDnn:
    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.weight, self.bias = torch.ops.mkldnn._reorder_linear_weight(weight, _TYPICAL_ROWS), bias

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(inputs, self.weight, self.bias, "none", [], "")

    def unpacked(self) -> Tensor:
        return self.weight.to_dense()


class _Product:
    def __init__(self, linears: Sequence[nn.Linear], has_panels: bool) -> None:
        self.sizes = [linear.out_features for linear in linears]
        weight = torch.cat([linear.weight.detach() for linear in linears]) if len(linears) > 1 else linears[0].weight
        biases: list[Tensor] = [weight.new_zeros(one.out_features) if one.bias is None else one.bias for one in linears]
        self.bias = torch.cat(biases) if any(one.bias is not None for one in linears) else None
        self.packed = (Panels if has_panels and Panels.takes(weight) else _OneDnn)(weight, self.bias)
        self.input: Tensor | None = None
        self.outputs: dict[int, Tensor] = {}

    def output(self, index: int, inputs: Tensor) -> Tensor:
        if inputs is not self.input or index not in self.outputs:
            self.outputs = dict(enumerate(self.packed(inputs).split_with_sizes(self.sizes, -1)))
        self.input = inputs if len(self.outputs) > 1 else None
        return self.outputs.pop(index)


class _Projection(nn.Module):
    def __init__(self, product: _Product, index: int) -> None:
        super().__init__()
        self.product, self.index = product, index

    @cached_property
    def weight(self) -> Tensor:
        """Unpacked again, for the few models that read it themselves."""
        return self.product.packed.unpacked().split_with_sizes(self.product.sizes)[self.index]

    @property
    def bias(self) -> Tensor | None:
        joined = self.product.bias
        return None if joined is None else joined.split_with_sizes(self.product.sizes)[self.index]

    def forward(self, inputs: Tensor) -> Tensor:
        return self.product.output(self.index, inputs)
