"""A stand-in accelerator, "sim". It computes on the CPU, refuses mixed devices, and counts operations and waits.

It has CUDA's graphs and fused kernels, as far as their interfaces go, and none of their speed, memory or rounding.
Importing this makes it the process's accelerator, which must happen before torch's first backward pass.
"""

import warnings
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from support import cuda_kernels

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("sim")
DEVICE = torch.device("sim", 0)
torch.__future__.set_swap_module_params_on_conversion(True)  # so that tied weights stay tied, as they do on CUDA

_SIZED_BY_VALUES = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten._unique2,
    aten.bincount,
}
_PRODUCTS = {aten.mm.default, aten.addmm.default, aten.bmm.default}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


@dataclass
class Tally:
    operations: Counter = field(default_factory=Counter)  # views apart
    waits: Counter = field(default_factory=Counter)  # of the host, for the device
    replays: int = 0
    shapes: set = field(default_factory=set)  # each operation with those of its tensors
    largest: int = 0  # the most elements in one result

    @property
    def attention_calls(self):
        return sum(
            n
            for name, n in self.operations.items()
            if ("attn" in name or "attention" in name) and "backward" not in name
        )

    def __enter__(self):
        _tallies.append(self)
        return self

    def __exit__(self, *_):
        _tallies.pop()


_tallies = []


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)

    def __init__(self, inner):
        self.inner = inner

    def __repr__(self):
        return f"sim {self.inner!r}"

    def tolist(self):
        return self.cpu().tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.inner = other.inner

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})


def _dispatch(op, args, kwargs):
    packet, target = op.overloadpacket, kwargs.get("device")
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
    has_host_tensor = any(tensor.ndim and not isinstance(tensor, SimTensor) for tensor in tensors)
    is_transfer = packet in (aten.copy_, aten._to_copy) or (packet in _INDEXING and isinstance(args[0], SimTensor))
    if has_host_tensor and not is_transfer and target is None:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} has some on the CPU")
    goes_home = torch.device(target).type != "sim" if target else packet is aten.copy_ and args[0].is_cpu
    by_mask = packet in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    waits = (is_transfer and (has_host_tensor or goes_home)) or packet in _SIZED_BY_VALUES or by_mask
    if waits and (Graph.capturing or backend.sync_debug_mode == "error"):
        raise RuntimeError(f"called a synchronizing CUDA operation: {op}")
    if waits and backend.sync_debug_mode == "warn":
        warnings.warn("called a synchronizing CUDA operation", stacklevel=1)

    plain_args, plain_kwargs = tree_map_only(SimTensor, lambda tensor: tensor.inner, (args, dict(kwargs)))
    if target is not None and not goes_home:
        plain_kwargs["device"] = "cpu"
    result = (Graph.capturing.record if Graph.capturing else _compute)(op, plain_args, plain_kwargs)
    for tally in _tallies if not op.is_view and packet is not aten._unsafe_view else ():
        tally.operations[packet.__name__] += 1
        tally.waits[packet.__name__] += waits
        if not is_transfer:
            tally.shapes.add((packet.__name__, *(tensor.shape for tensor in tensors)))
        tally.largest = max([tally.largest, *(one.numel() for one in tree_leaves(result) if torch.is_tensor(one))])
    if goes_home or result is None:
        return result
    result = tree_map_only(torch.Tensor, SimTensor, result)
    return return_and_correct_aliasing(op, args, kwargs, result) if op._schema.is_mutable else result


def _compute(op, args, kwargs):
    if op in _PRODUCTS and all(one.dtype == torch.bfloat16 for one in args):  # far quicker on most CPUs
        return op(*(one.float() for one in args), **kwargs).bfloat16()
    return op(*args, **kwargs)


class Graph:
    """As on CUDA, a capture computes nothing, and a replay runs no Python and works on the very same tensors."""

    capturing = None

    def capture_begin(self, pool=None, capture_error_mode="global"):
        backend.pools.add(pool)
        self.calls, self.overwritten, Graph.capturing = [], [], self

    def record(self, op, args, kwargs):
        if op._schema.is_mutable:
            written = kwargs.get("out", args[0])
            self.overwritten.append((written, written.clone()))
        result = _compute(op, args, kwargs)
        if not op.is_view and op.overloadpacket is not aten._unsafe_view:
            self.calls.append((op, args, kwargs, result))
        return result

    def capture_end(self):
        Graph.capturing = None
        for tensor, before in reversed(self.overwritten):
            tensor.copy_(before)

    def replay(self):
        for tally in _tallies:
            tally.replays += 1
        for op, args, kwargs, result in self.calls:
            for kept, new in zip(tree_leaves(result), tree_leaves(_compute(op, args, kwargs)), strict=True):
                if kept is not new:
                    kept.copy_(new)


class Stream:
    def wait_stream(self, other):
        pass


def _empty_cache():
    backend.emptied += 1
    backend.pools.clear()


backend = torch.sim
backend.sync_debug_mode, backend.emptied = "default", 0
backend.pools = set()  # of graphs. On CUDA their memory is held until the cache is emptied
vars(backend).update(
    CUDAGraph=Graph,
    Stream=Stream,
    current_stream=Stream,
    stream=nullcontext,
    graph_pool_handle=object,
    synchronize=lambda device=None: None,
    empty_cache=_empty_cache,
    get_sync_debug_mode=lambda: backend.sync_debug_mode,
    set_sync_debug_mode=lambda mode: setattr(backend, "sync_debug_mode", mode),
    get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
)

# Operations that have no tensor of ours among their arguments, or that torch would otherwise take apart.
_library = torch.library.Library("aten", "IMPL")
_MADE_HERE = [aten.empty.memory_format, aten.empty_strided.default, aten.zeros.default, aten.ones.default]
_MADE_HERE += [aten.full.default, aten.scalar_tensor.default, aten.linspace.default, aten.eye.default, aten.eye.m]
_MADE_HERE += [aten.arange.default, aten.arange.start, aten.arange.start_step, aten._fused_rms_norm.default]
for _op in _MADE_HERE:
    _library.impl(_op, lambda *args, _op=_op, **kwargs: _dispatch(_op, args, kwargs), "PrivateUse1")
_library.impl("_copy_from", lambda source, to, *_: _dispatch(aten.copy_.default, (to, source), {}), "PrivateUse1")
_library.impl("scaled_dot_product_attention", cuda_kernels.fused_attention, "AutogradPrivateUse1")
_library.impl("_fused_rms_norm_backward", cuda_kernels.rms_norm_backward, "CPU")
_library.impl("_flash_attention_forward", lambda *a, **k: cuda_kernels.flash_forward(*a, **k), "CPU")
_library.impl("_flash_attention_backward", lambda *a, **k: cuda_kernels.flash_backward(*a, **k), "CPU")
