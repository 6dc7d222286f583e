"""A CPU's form of a CUDA graph: the operations of a forward pass, made again without the Python around them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from aapo.kernels.cpu.build import CALLS

_UNREPEATABLE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view}
_PEEKS = {"tolist", "numpy", "__array__"}  # they read values without an operation


class CpuGraph(TorchDispatchMode):
    """Each result is written where it was the first time, so views of it and our kernels' addresses still hold."""

    def __init__(self) -> None:
        super().__init__()
        self.obstacle: str | None = None
        self._calls: list[Callable[[], object]] = []
        self._results: list[Any] = []

    def record(self, forward: Callable[[], Tensor]) -> Tensor:
        token = CALLS.set(self._calls)
        try:
            with self, _Watch(self):
                self._output = forward()
        finally:
            CALLS.reset(token)
        return self._output

    def replay(self) -> Tensor:
        for call in self._calls:
            call()
        return self._output

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = partial(func, *args, **kwargs or {})
        self._results.append(result := call())
        if _UNREPEATABLE.intersection(func.tags):
            self.obstacle = f"the model's code depends on values ({func.name()})"
        elif func._schema.is_mutable:
            self._calls.append(call)
        elif func is torch.ops.aten.add.Tensor:  # each layer has two, and this form needs no copy
            self._calls.append(partial(torch.add, *args, **kwargs or {}, out=result))
        elif not (func.is_view or "empty" in func.name()):
            self._calls.append(partial(_again, call, result))
        return result


def _again(call: Callable[[], Any], result: Any) -> None:
    if isinstance(result, Tensor):
        result.copy_(call())
        return
    for old, new in zip(tree_leaves(result), tree_leaves(call()), strict=True):
        if isinstance(old, Tensor):
            old.copy_(new)


class _Watch(TorchFunctionMode):
    def __init__(self, tape: CpuGraph) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _PEEKS:
            self.tape.obstacle = f"the model's code depends on values ({func.__name__})"
        return func(*args, **kwargs or {})
