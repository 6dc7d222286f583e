"""Log-probabilities of completions, by the fast path or the plain one."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from aapo.models.attention import run_backbone
from aapo.models.head import HeadLoss, LogitRule, RowLoss, target_logprobs
from aapo.models.packed import Branches, Pack
from aapo.models.probe import is_fast


@torch.no_grad()
def completion_logprobs(model: Any, trees: Sequence[Branches], temperature: float) -> Tensor:
    """One value for each completion token, in order."""
    if not is_fast(model):
        return torch.cat(list(_plain_logprobs(model, trees, temperature)))
    hidden, targets = _packed_hidden(model, trees)
    rule = LogitRule.of(model.config.get_text_config())
    return target_logprobs(hidden, model.get_output_embeddings(), rule, targets, temperature)


def completion_loss(model: Any, trees: Sequence[Branches], temperature: float, row_loss: RowLoss) -> Tensor:
    if not is_fast(model):
        return row_loss(torch.cat(list(_plain_logprobs(model, trees, temperature))), slice(None))
    hidden, targets = _packed_hidden(model, trees)
    head, rule = model.get_output_embeddings(), LogitRule.of(model.config.get_text_config())
    return HeadLoss.apply(hidden, head.weight, head.bias, rule, targets, temperature, row_loss)


def _packed_hidden(model: Any, trees: Sequence[Branches]) -> tuple[Tensor, Tensor]:
    pack = Pack(trees, model.device)
    return run_backbone(model, pack.tokens, pack.positions, pack).index_select(0, pack.predictors), pack.targets


def _plain_logprobs(model: Any, trees: Sequence[Branches], temperature: float) -> Iterator[Tensor]:
    for tree in trees:
        for completion in tree.completions:
            tokens = torch.tensor([*tree.prompt, *completion], device=model.device)
            logits = model(tokens[None, :-1], use_cache=False).logits[0, -len(completion) :]
            logprobs = (logits.float() / temperature).log_softmax(-1)
            yield logprobs.gather(-1, tokens[-len(completion) :, None])[:, 0]
