"""A CPU's form of a CUDA graph: the operations of a forward pass, replayed without the Python around them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from aapo.kernels.cpu.build import CALLS

_UNREPLAYABLE_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view}
_VALUE_READERS = {"tolist", "numpy", "__array__"}  # These read a tensor's values without dispatching an operation.


class CpuGraph(TorchDispatchMode):
    """Records the calls of torch's operations and of our C kernels, and replays them on the same tensors.

    Each result is written where it was the first time, so its views and the addresses given to our kernels stay valid.
    """

    def __init__(self) -> None:
        super().__init__()
        self.failure_reason: str | None = None  # If the recording must not be replayed, this says why.
        self._calls: list[Callable[[], object]] = []
        self._kept_alive: list[object] = []

    def record(self, forward: Callable[[], Tensor]) -> Tensor:
        """Run `forward` while recording it, and return its output."""
        token = CALLS.set(self._calls)
        try:
            with self, _ValueReadDetector(self):
                self._output = forward()
        finally:
            CALLS.reset(token)
        return self._output

    def replay(self) -> Tensor:
        """Repeat the recorded calls on what the input tensors hold now, and return the overwritten output."""
        for call in self._calls:
            call()
        return self._output

    def __torch_dispatch__(self, func: Any, types: object, args: tuple[Any, ...] = (), kwargs: Any = None) -> object:
        kwargs = kwargs or {}
        call = partial(func, *args, **kwargs)
        result = call()
        self._kept_alive.append(result)
        if _UNREPLAYABLE_TAGS.intersection(func.tags):
            self.failure_reason = f"the model's code depends on values ({func.name()})"
        elif func._schema.is_mutable:
            self._calls.append(call)
        elif func is torch.ops.aten.add.Tensor:  # Each layer has two of these, and this form needs no copy.
            self._calls.append(partial(torch.add, *args, **kwargs, out=result))
        elif not (func.is_view or "empty" in func.name()):
            self._calls.append(partial(_recompute_into, result, call))
        return result


def _recompute_into(result: object, call: Callable[[], Any]) -> None:
    """Make the call again, and copy what it returns into the tensors of its first result."""
    if isinstance(result, Tensor):
        result.copy_(call())
        return
    for old, new in zip(tree_leaves(result), tree_leaves(call()), strict=True):
        if isinstance(old, Tensor):
            old.copy_(new)


class _ValueReadDetector(TorchFunctionMode):
    """Marks a graph as unreplayable if the recorded code reads a tensor's values into Python."""

    def __init__(self, graph: CpuGraph) -> None:
        super().__init__()
        self.graph = graph

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> object:
        if getattr(func, "__name__", "") in _VALUE_READERS:
            self.graph.failure_reason = f"the model's code depends on values ({func.__name__})"
        return func(*args, **kwargs or {})
