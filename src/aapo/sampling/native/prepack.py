"""Faster linear layers for sampling on a CPU.

With few rows, a matrix product spends most of its time rearranging the weights, so that is done once beforehand.
Projections that read the same input are also fused into one.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from aapo import upstream
from aapo.kernels.cpu.matmul import PackedLinear
from aapo.kernels.self_test import require_close

_FUSABLE_PROJECTIONS = [("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj")]
_TYPICAL_BATCH_SIZE = 32


def can_prepack(device: torch.device, dtype: torch.dtype) -> bool:
    """Return whether oneDNN computes a test product correctly with a prepacked weight of this dtype, on this device."""
    if device.type != "cpu" or dtype not in (torch.float32, torch.bfloat16):
        return False
    numbers = torch.randn(3, 16, 16, generator=torch.Generator().manual_seed(0)).to(dtype)
    inputs, weight, bias = numbers[0], numbers[1], numbers[2, 0]
    try:
        linear = _OneDnnLinear(weight, bias)
        require_close(linear(inputs), inputs.float() @ weight.float().T + bias, "a matrix product")
        return torch.equal(linear.unpack_weight(), weight)
    except Exception:  # The processor may lack bfloat16, torch may lack oneDNN, or its operators may have changed.
        return False


def prepack(model: nn.Module, use_c_kernel: bool) -> None:
    """Replace each plain `nn.Linear` with a prepacked layer for inference, and fuse those that share their input.

    `use_c_kernel` says that our C matmul kernel has passed its self-test. It then takes the weights that it supports,
    and oneDNN takes the others.
    """
    for parent in list(model.modules()):
        linears = {
            name: child for name, child in parent.named_children() if type(child) is nn.Linear and child.weight.numel()
        }
        for names in _group_fusable(linears):
            fused = _FusedLinears([linears[name] for name in names], use_c_kernel)
            for index, name in enumerate(names):
                setattr(parent, name, _PrepackedLinear(fused, index))


def _group_fusable(linears: Mapping[str, nn.Linear]) -> list[tuple[str, ...]]:
    """Group the names of the layers that can be fused. Each other layer forms a group of its own."""
    groups: list[tuple[str, ...]] = [
        names
        for names in _FUSABLE_PROJECTIONS
        if linears.keys() >= set(names) and len({linears[name].in_features for name in names}) == 1
    ]
    return groups + [(name,) for name in linears if not any(name in names for names in groups)]


class _OneDnnLinear:
    """A linear layer whose weight is stored in oneDNN's own layout."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        operators = upstream.onednn_linear_operators()
        if operators is None:
            raise NotImplementedError("this version of torch lacks oneDNN's linear operators")
        reorder, self._multiply = operators
        self.weight = reorder(weight, _TYPICAL_BATCH_SIZE)
        self.bias = bias

    def __call__(self, inputs: Tensor) -> Tensor:
        return self._multiply(inputs, self.weight, self.bias, "none", [], "")

    def unpack_weight(self) -> Tensor:
        """Return the weight in torch's ordinary layout."""
        return self.weight.to_dense()


class _FusedLinears:
    """One or more linear layers with the same input, computed as one matrix product."""

    def __init__(self, linears: Sequence[nn.Linear], use_c_kernel: bool) -> None:
        self.output_sizes = [linear.out_features for linear in linears]
        weight = torch.cat([linear.weight.detach() for linear in linears]) if len(linears) > 1 else linears[0].weight
        biases: list[Tensor] = [weight.new_zeros(one.out_features) if one.bias is None else one.bias for one in linears]
        self.bias = torch.cat(biases) if any(one.bias is not None for one in linears) else None
        packed_class = PackedLinear if use_c_kernel and PackedLinear.supports(weight) else _OneDnnLinear
        self.packed = packed_class(weight, self.bias)
        self._last_input: Tensor | None = None
        self._unclaimed_outputs: dict[int, Tensor] = {}

    def compute_output(self, index: int, inputs: Tensor) -> Tensor:
        """Return the output of layer `index`.

        The other layers' outputs are computed along with it, and kept until they are asked for with the same input.
        """
        if inputs is not self._last_input or index not in self._unclaimed_outputs:
            self._unclaimed_outputs = dict(enumerate(self.packed(inputs).split_with_sizes(self.output_sizes, -1)))
        output = self._unclaimed_outputs.pop(index)
        self._last_input = inputs if self._unclaimed_outputs else None
        return output


class _PrepackedLinear(nn.Module):
    """Takes the place of an `nn.Linear` in the model, and gets its output from a `_FusedLinears`."""

    def __init__(self, fused: _FusedLinears, index: int) -> None:
        super().__init__()
        self.fused = fused
        self.index = index

    @cached_property
    def weight(self) -> Tensor:
        """The weight, unpacked again for the few models that read it themselves."""
        return self.fused.packed.unpack_weight().split_with_sizes(self.fused.output_sizes)[self.index]

    @property
    def bias(self) -> Tensor | None:
        """This layer's slice of the fused bias."""
        if self.fused.bias is None:
            return None
        return self.fused.bias.split_with_sizes(self.fused.output_sizes)[self.index]

    def forward(self, inputs: Tensor) -> Tensor:
        return self.fused.compute_output(self.index, inputs)
