"""Single passes over one row, from which the searches and the sums are made."""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from setvalued_torch.kernels.cpu.loops.jit import subroutine
from setvalued_torch.kernels.cpu.loops.lanes import (
    LANES,
    Value,
    as_bits,
    count,
    largest,
    least,
    maximum,
    minimum,
    splat,
    total,
    where,
)
from setvalued_torch.kernels.cpu.loops.memory import load

WORD_BITS = 64


@subroutine
def lane_maxima(values: np.ndarray) -> tuple[Value, bool]:
    """The largest value that falls in each lane, and whether the row has no NaN and a finite maximum."""
    maxima, ordered = splat(values.dtype.type(-np.inf)), splat(True)
    for start in range(0, len(values), LANES):
        some = load(values, start, -np.inf)
        maxima, ordered = maximum(some, maxima), ordered & (some == some)
    return maxima, count(ordered) == LANES and math.isfinite(largest(maxima))


@subroutine
def best_and_mass(probabilities: np.ndarray) -> tuple[float, float]:
    maxima = mass = splat(probabilities.dtype.type(0))
    for start in range(0, len(probabilities), LANES):
        some = load(probabilities, start, 0)
        maxima, mass = maximum(some, maxima), mass + some
    return largest(maxima), total(mass)


@subroutine
def split(values: np.ndarray, pivot: float, lowest: float) -> tuple[int, float, float, float]:
    """How many values reach the pivot, the sum of the others, and the nearest value on each side."""
    real = values.dtype.type
    passed, rest, least_in, most_out = 0, splat(real(0)), splat(real(np.inf)), splat(lowest)
    for start in range(0, len(values), LANES):
        some = load(values, start, lowest)
        is_in = some >= pivot
        passed += count(is_in)
        left_out = where(~is_in, some, lowest)
        rest, most_out = rest + left_out, maximum(left_out, most_out)
        least_in = minimum(where(is_in, some, np.inf), least_in)
    return passed, total(rest), least(least_in), largest(most_out)


@subroutine
def gather(values: np.ndarray, low: float, high: float, found: np.ndarray) -> int:
    """Copies the values from `low` to `high` to `found`, which may be where they lie, and counts them."""
    kept = 0
    for first in range(0, len(values), WORD_BITS):
        inside = 0  # 64 comparisons are collected as bits, since a branch for each would often be mispredicted
        for offset in range(0, WORD_BITS, LANES):
            some = load(values, first + offset, np.nan)
            inside |= as_bits((some >= low) & (some <= high)) << offset
        while inside:
            found[kept] = values[first + trailing_zeros(inside)]
            kept, inside = kept + 1, inside & (inside - 1)
    return kept
