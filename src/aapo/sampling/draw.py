"""Drawing one token for each row of logits, with random numbers that are fixed beforehand by each sequence's seed.

A token is drawn in two steps, each with its own random number: first a block of the vocabulary, and then a token in
that block. That is far cheaper than a running sum, or noise, over the whole vocabulary.

A tensor's suffix names its axes: R for rows, and V for the vocabulary.
"""

import numpy
import torch
from torch import Tensor
from torch.nn.functional import pad

from aapo.devices.profiles import device_profile
from aapo.kernels.cpu.fused_ops import LOGITS_PER_BLOCK
from aapo.kernels.fused import fused_ops
from aapo.sampling.types import SamplingParams

_TYPICAL_NUCLEUS_SIZE = 512
_DIGIT_BITS = 15  # A float32 between 0 and 1 uses 30 bits, which the radix search takes as two digits.


def make_uniforms(seed: int, num_tokens: int) -> Tensor:
    """Return the seed's uniform random numbers for a completion, two for each token, with shape [num_tokens, 2]."""
    return torch.from_numpy(numpy.random.default_rng(seed).random((num_tokens, 2), dtype=numpy.float32))


def draw_tokens(logits_RV: Tensor, uniforms_R2: Tensor, params: SamplingParams) -> tuple[Tensor, Tensor]:
    """Return a token for each row and its log-probability, from float32 logits already divided by the temperature.

    Top-k and top-p limit the draw, but the log-probability is taken before them. At temperature 0, the draw is greedy.
    """
    probabilities = logits_RV.softmax(-1)
    if params.temperature == 0:
        tokens = logits_RV.argmax(-1, keepdim=True)
    else:
        kept = _apply_top_k_top_p(probabilities, params)
        padding = -kept.shape[-1] % LOGITS_PER_BLOCK
        blocks = (pad(kept, (0, padding)) if padding else kept).unflatten(-1, (-1, LOGITS_PER_BLOCK))
        block = _draw_index(blocks.sum(-1), uniforms_R2[:, :1])
        in_block = blocks.gather(1, block[..., None].expand(-1, 1, LOGITS_PER_BLOCK))[:, 0]
        tokens = (block * LOGITS_PER_BLOCK + _draw_index(in_block, uniforms_R2[:, 1:])).clamp_(max=kept.shape[-1] - 1)
    return tokens[:, 0], probabilities.gather(-1, tokens)[:, 0].log()


def draw_tokens_fused(raw_RV: Tensor, scale: float, uniforms_R2: Tensor) -> tuple[Tensor, Tensor]:
    """Do as `draw_tokens` does for the logits `raw_RV * scale`, with a fused kernel and without top-k or top-p.

    It is faster because only the chosen block of each row is converted to float32.
    """
    maxima, masses = fused_ops(raw_RV.device.type).block_exp_sums(raw_RV, scale)
    last_token = raw_RV.shape[-1] - 1
    offsets = torch.arange(LOGITS_PER_BLOCK, device=raw_RV.device)
    candidates = _draw_index(masses, uniforms_R2[:, :1]) * LOGITS_PER_BLOCK + offsets
    logits = (raw_RV.gather(-1, candidates.clamp(max=last_token)) - maxima).mul_(scale)
    logits.masked_fill_(candidates > last_token, -torch.inf)
    chosen = _draw_index(logits.exp(), uniforms_R2[:, 1:])
    tokens = candidates.gather(-1, chosen)[:, 0].clamp_(max=last_token)
    return tokens, logits.gather(-1, chosen)[:, 0] - masses.sum(-1).log()


def _draw_index(weights: Tensor, uniform: Tensor) -> Tensor:
    """Draw an index for each row in proportion to its weights, by inverting their running sum.

    The point that is looked up lies in (0, total], so an index whose weight is 0 is never drawn.
    """
    sums = weights.cumsum(-1)
    return torch.searchsorted(sums, (1 - uniform) * sums[:, -1:]).clamp_(max=weights.shape[-1] - 1)


def _apply_top_k_top_p(probabilities: Tensor, params: SamplingParams) -> Tensor:
    """Set the probabilities that top-k and top-p exclude to 0, without scaling up the others."""
    if not params.top_k and params.top_p == 1:
        return probabilities
    vocab_size = probabilities.shape[-1]
    profile = device_profile(probabilities.device)
    if params.top_k:
        top = probabilities.topk(min(params.top_k, vocab_size)).values
        threshold = _top_p_threshold(top, params.top_p * top.sum(-1, keepdim=True))
    elif probabilities.is_cpu:
        # A CPU sorts slowly and reads a result without waiting, so only the rows that need it are sorted.
        top = probabilities.topk(min(_TYPICAL_NUCLEUS_SIZE, vocab_size)).values
        threshold = _top_p_threshold(top, params.top_p)
        is_wide = top.sum(-1) < params.top_p
        if is_wide.any():
            threshold[is_wide] = _top_p_threshold(probabilities[is_wide].sort(descending=True).values, params.top_p)
    elif profile.has_cuda_kernels:
        chunks = probabilities.split(max(1, profile.chunk_elements // (8 * vocab_size)))
        threshold = torch.cat([top_p_threshold_by_radix(chunk, params.top_p) for chunk in chunks])
    else:  # A Mac has no float64, and samples few rows at once.
        threshold = _top_p_threshold(probabilities.sort(descending=True).values, params.top_p)
    return probabilities.where(probabilities >= threshold, 0.0)


def _top_p_threshold(descending: Tensor, mass: Tensor | float) -> Tensor:
    """Return the probability in each sorted row at which the running sum reaches `mass`."""
    index = (descending.cumsum(-1) < mass).sum(-1, keepdim=True)
    return descending.gather(-1, index.clamp_(max=descending.shape[-1] - 1))


def top_p_threshold_by_radix(probabilities_RV: Tensor, top_p: float) -> Tensor:
    """Return the smallest probability that top-p keeps in each row, with no sort and no wait for the device.

    Positive floats are in the order of their bits, so it is found a digit at a time, from a histogram of mass.
    The values in a bin share an exponent, which makes their sum exact in float64, in whatever order it is taken.
    """
    num_bins = 1 << _DIGIT_BITS
    bits = probabilities_RV.view(torch.int32)
    mass = probabilities_RV.double()
    threshold = bits.new_zeros(len(bits), 1)
    mass_above = mass.new_zeros(len(bits), 1)
    for shift in (_DIGIT_BITS, 0):
        digits = ((bits >> shift) & (num_bins - 1)).long()
        histogram = mass.new_zeros(len(bits), num_bins).scatter_add_(1, digits, mass)
        mass_from_top = histogram.flip(1).cumsum(1) + mass_above
        bins_above = (mass_from_top < top_p).sum(1, keepdim=True).clamp_(max=num_bins - 1)
        digit = num_bins - 1 - bins_above
        threshold |= (digit << shift).int()
        if shift:
            mass_above = mass_from_top.gather(1, bins_above) - histogram.gather(1, digit)
            mass.masked_fill_(digits != digit, 0)
    return threshold.view(torch.float32)
