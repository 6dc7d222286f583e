"""A CPU's form of a CUDA graph: the operations of a forward pass, replayed without the Python around them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aapo import upstream
from aapo.kernels.cpu.build import CALLS

_UNREPLAYABLE_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view}
_VALUE_READERS = {"tolist", "numpy", "__array__"}  # These read a tensor's values without dispatching an operation.


class CpuGraph:
    """Records the calls of torch's operations and of our C kernels, and replays them on the same tensors.

    Each result is written where it was the first time, so its views and the addresses given to our kernels stay valid.
    """

    def __init__(self) -> None:
        self.failure_reason: str | None = None  # If the recording must not be replayed, this says why.
        self._calls: list[Callable[[], object]] = []
        self._kept_alive: list[object] = []

    def record(self, forward: Callable[[], Tensor]) -> Tensor:
        """Run `forward` while recording it, and return its output. Set `failure_reason` if it must not be replayed."""
        interceptor = upstream.intercept_operators(self._run_and_record)
        if interceptor is None:
            self.failure_reason = "this version of torch cannot record its operations"
            return forward()
        token = CALLS.set(self._calls)
        try:
            with interceptor, _ValueReadDetector(self):
                self._output = forward()
        finally:
            CALLS.reset(token)
        return self._output

    def replay(self) -> Tensor:
        """Repeat the recorded calls on what the input tensors hold now, and return the overwritten output."""
        for call in self._calls:
            call()
        return self._output

    def _run_and_record(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
        """Call one of torch's operators, and keep what `replay` must do to repeat it."""
        call = partial(func, *args, **kwargs)
        result = call()
        self._kept_alive.append(result)
        is_in_place = upstream.writes_to_arguments(func)
        if _UNREPLAYABLE_TAGS.intersection(func.tags):
            self.failure_reason = f"the model's code depends on values ({func.name()})"
        elif is_in_place is None:
            self.failure_reason = "this version of torch does not say which operations write in place"
        elif is_in_place:
            self._calls.append(call)
        elif func is torch.ops.aten.add.Tensor:  # Each layer has two of these, and this form needs no copy.
            self._calls.append(partial(torch.add, *args, **kwargs, out=result))
        elif not (func.is_view or "empty" in func.name()):
            self._calls.append(partial(_recompute_into, result, call))
        return result


def _recompute_into(result: object, call: Callable[[], Any]) -> None:
    """Make the call again, and copy what it returns into the tensors of its first result."""
    _copy_into(result, call())


def _copy_into(old: object, new: Any) -> None:
    """Overwrite the tensor `old` with `new`, or do so for each pair of tensors in nested tuples and lists."""
    if isinstance(old, Tensor):
        old.copy_(new)
    elif isinstance(old, tuple | list):
        for old_part, new_part in zip(old, new, strict=True):
            _copy_into(old_part, new_part)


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
