"""A softmax that gives a row the same bits in any kernel, layout and batch.

A sum of floats depends on how threads share its terms. So a tile's exponentials are summed as integers, and the
tiles of a wide row, which always part at the same classes, are added one after another.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels import arithmetic
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.rows import INFINITY, score_of

UNITS_IN_ONE = tl.constexpr(arithmetic.UNITS_IN_ONE)
STEPS_IN_ONE = tl.constexpr(2.0**48)  # a tile of ones still fits in int64


class Exponentials(NamedTuple):
    """The highest logit so far, and the sum of exp(logit − peak)."""

    peak: Block
    total: Block


class Softmax(NamedTuple):
    """A probability is exp(logit − peak) · scale. If the scores are probabilities, an empty tuple replaces this."""

    peak: Block
    scale: Block


@triton.jit
def with_tile(so_far: Exponentials, logits: Block, tile_peak: Block) -> Exponentials:
    peak = tl.maximum(so_far.peak, tile_peak)
    shift = tl.where(peak == -INFINITY, 0.0, peak)
    steps = tl.sum((tl.exp(logits - shift) * STEPS_IN_ONE).to(tl.int64), 1, keep_dims=True)
    return Exponentials(peak, so_far.total * tl.exp(so_far.peak - shift) + steps.to(tl.float32) * (1 / STEPS_IN_ONE))


@triton.jit
def probability_of(softmax: Softmax, keys: Block) -> Block:
    """0 for an absent score."""
    if len(softmax) == 0:
        probability = tl.maximum(keys, 0).to(tl.float32, bitcast=True)
    else:
        probability = tl.exp(score_of(keys) - softmax.peak) * softmax.scale
    return probability


@triton.jit
def to_units(mass: Block) -> Block:
    return (mass * (1.0 * UNITS_IN_ONE)).to(tl.int64)


@triton.jit
def over_frequency(probability: Block, frequencies: Block, columns: Block, mask: Block) -> Block:
    """The conformity for a recipe that is not adaptive. 0 / 0 is +inf, so that it drops no label."""
    if frequencies is not None:
        frequency = tl.load(frequencies + columns, mask, other=1.0)
        probability = tl.where((probability == 0) & (frequency == 0), INFINITY, tl.div_rn(probability, frequency))
    return probability
