"""Deciding, by trying it, whether the fast path computes what the model itself computes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aapo.console import notice
from aapo.errors import summarise
from aapo.failures import is_out_of_memory
from aapo.models.attention import IMPLEMENTATION, Scoring, run_backbone
from aapo.models.head import LogitRule
from aapo.models.packed import Branches, Pack

_TREE = Branches([5, 9, 3, 7], [[4, 8, 6, 2], [10, 3, 11, 2]])


def enable_fast_path(model: Any) -> bool:
    """Switch the model to our attention, or leave it as it is and say why."""
    original = model.config._attn_implementation
    try:
        with torch.no_grad():
            _check_config(model)
            _check_head(model)
            with _InFloat32():
                _check_packing(model)
    except Exception as error:  # an architecture that we cannot serve may fail in any way
        if is_out_of_memory(error):
            raise
        model.config._attn_implementation = original
        reason = str(error) if isinstance(error, NotImplementedError) else summarise(error)
        notice(f"{type(model).__name__} takes the plain path, which is correct but slower: {reason}.")
        return False
    return True


def is_fast(model: Any) -> bool:
    return model.config._attn_implementation == IMPLEMENTATION


def _check_config(model: Any) -> None:
    config = model.config.get_text_config()
    if not getattr(model, "_supports_attention_backend", False):
        raise NotImplementedError("it does not use transformers' attention interface")
    if others := set(getattr(config, "layer_types", None) or []) - {"full_attention", "sliding_attention"}:
        raise NotImplementedError(f"it has {min(others)} layers")
    if any(kind in str(getattr(config, "rope_parameters", "")) for kind in ("dynamic", "longrope")):
        raise NotImplementedError("its position encoding depends on the length of the batch")
    if type(model.get_output_embeddings()) is not torch.nn.Linear:
        raise NotImplementedError("its output layer is not a plain projection")


def _check_head(model: Any) -> None:
    """Feed large values through whatever follows the projection; real logits may be too small to show it."""
    head = model.get_output_embeddings()
    raw = torch.linspace(-100, 100, head.out_features, device=model.device).to(head.weight.dtype)[None, None]
    with head.register_forward_hook(lambda *_: raw.clone()):
        logits = model(torch.tensor([[5]], device=model.device), use_cache=False).logits.float()
    expected = LogitRule.of(model.config.get_text_config()).apply_(raw.clone())
    if logits.shape != expected.shape or not torch.allclose(logits, expected, rtol=0.02, atol=0.02):
        raise NotImplementedError("it transforms its logits in a way that we do not know")


class _InFloat32(TorchFunctionMode):
    """Widens each weight as it is used. In bfloat16, rounding alone can move a real model's output by a tenth."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widen(value: Any) -> Any:
            return value.float() if isinstance(value, Tensor) and value.dtype == torch.bfloat16 else value

        return func(*map(widen, args), **{name: widen(value) for name, value in (kwargs or {}).items()})


class _WatchedPack(Pack):
    def __init__(self, device: torch.device) -> None:
        super().__init__([_TREE], device)
        self.windows: list[tuple[int, int | None]] = []

    def attend(self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: Scoring) -> Tensor:
        self.windows.append((layer, scoring.window))
        return super().attend(layer, query_THD, key_TKD, value_TKD, scoring)


def _check_packing(model: Any) -> None:
    config = model.config.get_text_config()
    seen: list[Tensor] = []
    with model.get_output_embeddings().register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        rows = [[*_TREE.prompt, *completion[:-1]] for completion in _TREE.completions]
        model(torch.tensor(rows, device=model.device), use_cache=False)
    expected = seen[0][:, len(_TREE.prompt) - 1 :].flatten(0, 1).float()

    model.config._attn_implementation = IMPLEMENTATION
    pack = _WatchedPack(model.device)
    hidden = run_backbone(model, pack.tokens, pack.positions, pack)[pack.predictors].float()
    if not (hidden - expected).norm() <= 1e-3 * expected.norm():
        raise NotImplementedError("packed sequences change its output")

    # A window that lives only in the model's mask would not show on so short an input.
    window = getattr(config, "sliding_window", None) or None
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
    if pack.windows != [(index, window if "sliding" in kind else None) for index, kind in enumerate(kinds)]:
        raise NotImplementedError("its layers do not all attend as its config says")
