"""Drawing one token for each row of logits."""

import numpy
import torch
from torch import Tensor
from torch.nn.functional import pad

from aapo.devices.profiles import device_profile
from aapo.kernels.cpu.fused_ops import BLOCK, block_masses
from aapo.sampling.types import SamplingParams

_NUCLEUS_GUESS = 512
_DIGIT_BITS = 15  # the bits of a float32 from 0 to 1 make two such digits


def uniforms(seed: int, tokens: int) -> Tensor:
    """All the randomness of one completion: two numbers for each token."""
    return torch.from_numpy(numpy.random.default_rng(seed).random((tokens, 2), dtype=numpy.float32))


def draw(logits_BV: Tensor, uniforms_B2: Tensor, options: SamplingParams) -> tuple[Tensor, Tensor]:
    """Tokens and their log-probabilities, from float32 logits that are already divided by the temperature."""
    probabilities = logits_BV.softmax(-1)
    if options.temperature == 0:
        tokens = logits_BV.argmax(-1, keepdim=True)
    else:
        # A block, then a token in it: far cheaper than a running sum, or noise, over the vocabulary.
        kept = _truncated(probabilities, options)
        spare = -kept.shape[-1] % BLOCK
        blocks = (pad(kept, (0, spare)) if spare else kept).unflatten(-1, (-1, BLOCK))
        block = _invert(blocks.sum(-1), uniforms_B2[:, :1])
        inside = blocks.gather(1, block[..., None].expand(-1, 1, BLOCK))[:, 0]
        tokens = (block * BLOCK + _invert(inside, uniforms_B2[:, 1:])).clamp_(max=kept.shape[-1] - 1)
    return tokens[:, 0], probabilities.gather(-1, tokens)[:, 0].log()


def draw_from_raw(raw_BV: Tensor, scale: float, uniforms_B2: Tensor) -> tuple[Tensor, Tensor]:
    """The same from the logits `raw * scale`, untruncated, by the CPU's kernel: only one block of each is widened."""
    tops, masses = block_masses(raw_BV, scale)
    places, last = _invert(masses, uniforms_B2[:, :1]) * BLOCK + torch.arange(BLOCK), raw_BV.shape[-1] - 1
    logits = (raw_BV.gather(-1, places.clamp(max=last)) - tops).mul_(scale).masked_fill_(places > last, -torch.inf)
    inside = _invert(logits.exp(), uniforms_B2[:, 1:])
    return places.gather(-1, inside)[:, 0].clamp_(max=last), logits.gather(-1, inside)[:, 0] - masses.sum(-1).log()


def _invert(weights: Tensor, uniform: Tensor) -> Tensor:
    """The first index at which the running sum reaches a point in (0, total]; its weight is never 0."""
    sums = weights.cumsum(-1)
    return torch.searchsorted(sums, (1 - uniform) * sums[:, -1:]).clamp_(max=weights.shape[-1] - 1)


def _truncated(probabilities: Tensor, options: SamplingParams) -> Tensor:
    if not options.top_k and options.top_p == 1:
        return probabilities
    vocabulary = probabilities.shape[-1]
    if options.top_k:
        top = probabilities.topk(min(options.top_k, vocabulary)).values
        floor = _nucleus_floor(top, options.top_p * top.sum(-1, keepdim=True))
    elif probabilities.is_cpu:  # sorting is dear here, and looking at a result is free
        top = probabilities.topk(min(_NUCLEUS_GUESS, vocabulary)).values
        floor = _nucleus_floor(top, options.top_p)
        if (wide := top.sum(-1) < options.top_p).any():
            floor[wide] = _nucleus_floor(probabilities[wide].sort(descending=True).values, options.top_p)
    elif device_profile(probabilities.device).has_cuda_kernels:
        rows = max(1, device_profile(probabilities.device).chunk_elements // (8 * vocabulary))
        floor = torch.cat([nucleus_floor_by_radix(part, options.top_p) for part in probabilities.split(rows)])
    else:  # a Mac has no float64, and samples few rows at once
        floor = _nucleus_floor(probabilities.sort(descending=True).values, options.top_p)
    return probabilities.where(probabilities >= floor, 0.0)


def _nucleus_floor(descending: Tensor, mass: Tensor | float) -> Tensor:
    before = (descending.cumsum(-1) < mass).sum(-1, keepdim=True)
    return descending.gather(-1, before.clamp_(max=descending.shape[-1] - 1))


def nucleus_floor_by_radix(probabilities_RV: Tensor, top_p: float) -> Tensor:
    """The smallest probability that top-p keeps in each row, with no sort and no wait for the device.

    Positive floats are in the order of their bits, so the floor is found a digit at a time, from a histogram of mass.
    The values in a bin share an exponent, which makes their sum exact in float64, in whatever order it is taken.
    """
    bits, bins = probabilities_RV.view(torch.int32), 1 << _DIGIT_BITS
    mass = probabilities_RV.double()
    floor = bits.new_zeros(len(bits), 1)
    mass_above = mass.new_zeros(len(bits), 1)
    for shift in (_DIGIT_BITS, 0):
        digits = ((bits >> shift) & (bins - 1)).long()
        histogram = mass.new_zeros(len(bits), bins).scatter_add_(1, digits, mass)
        mass_from_top = histogram.flip(1).cumsum(1) + mass_above
        bins_above = (mass_from_top < top_p).sum(1, keepdim=True).clamp_(max=bins - 1)
        digit = bins - 1 - bins_above
        floor |= (digit << shift).int()
        if shift:
            mass_above = mass_from_top.gather(1, bins_above) - histogram.gather(1, digit)
            mass.masked_fill_(digits != digit, 0)
    return floor.view(torch.float32)
