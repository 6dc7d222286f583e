"""Rotary positions and the softmax over the vocabulary, each in one pass over a GPU's memory.

The functions mean the same as those of the same names in kernels/cpu/fused_ops.py.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from aapo.kernels.cpu.fused_ops import LOGITS_PER_BLOCK

_BLOCKS_PER_PROGRAM = 32
_LOGITS_PER_PROGRAM = _BLOCKS_PER_PROGRAM * LOGITS_PER_BLOCK


def supports(first: Tensor, *others: Tensor) -> bool:
    """Return whether the kernels can take these tensors: on a GPU, not empty, and of one dtype other than float64."""
    is_supported = first.is_cuda and first.dtype != torch.float64 and first.numel() > 0
    return is_supported and all(tensor.dtype == first.dtype for tensor in others)


def rotate(states_1HTD: Tensor, cos_1TD: Tensor, sin_1TD: Tensor, backward: bool = False) -> Tensor:
    """Return queries or keys with rotary positions applied. `cos_1TD` and `sin_1TD` must be contiguous.

    With `backward`, it applies the transposed rotation, which gives the gradient.
    """
    _, num_heads, num_tokens, head_dim = states_1HTD.shape
    if states_1HTD.stride(-1) != 1:
        states_1HTD = states_1HTD.contiguous()
    output_1THD = states_1HTD.new_empty(1, num_tokens, num_heads, head_dim)
    _rotate[(num_tokens,)](
        states_1HTD,
        cos_1TD,
        sin_1TD,
        output_1THD,
        *states_1HTD.stride()[1:3],
        HEADS=num_heads,
        HALF=head_dim // 2,
        PADDED_HEADS=triton.next_power_of_2(num_heads),
        PADDED_HALF=triton.next_power_of_2(head_dim // 2),
        BACKWARD=backward,
    )
    return output_1THD.transpose(1, 2)


@triton.jit
def _rotate(
    states: tl.tensor,
    cosines: tl.tensor,
    sines: tl.tensor,
    output: tl.tensor,
    head_stride: int,
    token_stride: int,
    HEADS: tl.constexpr,
    HALF: tl.constexpr,
    PADDED_HEADS: tl.constexpr,
    PADDED_HALF: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """Rotate all heads of one token. Each feature in the low half of a head pairs with one in the high half."""
    token = tl.program_id(0).to(tl.int64)
    heads, features = tl.arange(0, PADDED_HEADS).to(tl.int64)[:, None], tl.arange(0, PADDED_HALF)[None, :]
    is_feature = features < HALF
    is_real = (heads < HEADS) & is_feature

    source = states + token * token_stride + heads * head_stride + features
    low = tl.load(source, is_real).to(tl.float32)
    high = tl.load(source + HALF, is_real).to(tl.float32)
    angles = token * 2 * HALF + features
    cos_low, cos_high = tl.load(cosines + angles, is_feature), tl.load(cosines + angles + HALF, is_feature)
    sin_low, sin_high = tl.load(sines + angles, is_feature), tl.load(sines + angles + HALF, is_feature)

    target = output + (token * HEADS + heads) * 2 * HALF + features
    if BACKWARD:
        tl.store(target, low * cos_low + high * sin_high, is_real)
        tl.store(target + HALF, high * cos_high - low * sin_low, is_real)
    else:
        tl.store(target, low * cos_low - high * sin_low, is_real)
        tl.store(target + HALF, high * cos_high + low * sin_high, is_real)


def block_exp_sums(raw_RV: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Return each row's largest raw logit, and for each block of its logits the sum of exp((raw - largest) * scale)."""
    rows, vocab_size = raw_RV.shape
    block_maxima = raw_RV.new_empty(rows, triton.cdiv(vocab_size, LOGITS_PER_BLOCK), dtype=torch.float32)
    sums = torch.empty_like(block_maxima)
    _block_exp_sums[rows, triton.cdiv(vocab_size, _LOGITS_PER_PROGRAM)](
        raw_RV.contiguous(), block_maxima, sums, vocab_size, scale, _BLOCKS_PER_PROGRAM, LOGITS_PER_BLOCK
    )
    maxima = block_maxima.amax(-1, keepdim=True)
    return maxima, sums.mul_(block_maxima.sub_(maxima).mul_(scale).exp_())


@triton.jit
def _block_exp_sums(
    raw: tl.tensor,
    maxima: tl.tensor,
    sums: tl.tensor,
    vocab_size: int,
    scale: float,
    BLOCKS: tl.constexpr,
    BLOCK_SIZE: tl.constexpr,
) -> None:
    """For some blocks of one row, find each block's largest logit, and the sum of exponentials relative to that."""
    row = tl.program_id(0).to(tl.int64)
    blocks = tl.program_id(1) * BLOCKS + tl.arange(0, BLOCKS)
    tokens = blocks[:, None] * BLOCK_SIZE + tl.arange(0, BLOCK_SIZE)[None, :]
    logits = tl.load(raw + row * vocab_size + tokens, tokens < vocab_size, other=float("-inf")).to(tl.float32)
    largest = tl.max(logits, 1)
    shift = tl.where(largest == float("-inf"), 0.0, largest)  # A block of forbidden tokens must sum to 0, not NaN.
    num_blocks = tl.cdiv(vocab_size, BLOCK_SIZE)
    places, is_block = row * num_blocks + blocks, blocks < num_blocks
    tl.store(maxima + places, largest, is_block)
    tl.store(sums + places, tl.sum(tl.exp((logits - shift[:, None]) * scale), 1), is_block)


def logit_gradient_(
    raw_RV: Tensor, scale: float, maxima_R1: Tensor, log_sums_R1: Tensor, grad_logprobs_R1: Tensor, targets_R1: Tensor
) -> Tensor:
    """Return the gradient of the raw logits, given that of the targets' log-probabilities. It overwrites `raw_RV`.

    `maxima_R1` comes from `block_exp_sums`, and `log_sums_R1` is the logarithm of the total of each row's sums.
    """
    per_row = [tensor.contiguous() for tensor in (maxima_R1, log_sums_R1, grad_logprobs_R1.float(), targets_R1)]
    raw_RV = raw_RV.contiguous()
    rows, vocab_size = raw_RV.shape
    _logit_gradient[rows, triton.cdiv(vocab_size, _LOGITS_PER_PROGRAM)](
        raw_RV, *per_row, vocab_size, scale, _LOGITS_PER_PROGRAM
    )
    return raw_RV


@triton.jit
def _logit_gradient(
    raw: tl.tensor,
    maxima: tl.tensor,
    log_sums: tl.tensor,
    grad_logprobs: tl.tensor,
    targets: tl.tensor,
    vocab_size: int,
    scale: float,
    TOKENS: tl.constexpr,
) -> None:
    """Replace some raw logits of one row by their gradient, which is proportional to onehot(target) - probabilities."""
    row = tl.program_id(0).to(tl.int64)
    tokens = tl.program_id(1) * TOKENS + tl.arange(0, TOKENS)
    places, is_token = raw + row * vocab_size + tokens, tokens < vocab_size
    logits = tl.load(places, is_token, other=float("-inf")).to(tl.float32)
    probabilities = tl.exp((logits - tl.load(maxima + row)) * scale - tl.load(log_sums + row))
    onehot = (tokens == tl.load(targets + row)).to(tl.float32)
    tl.store(places, (onehot - probabilities) * (tl.load(grad_logprobs + row) * scale), is_token)
