"""Mass in the integer units of `kernels.arithmetic`, and the test that a label's mass has to pass."""

from typing import NamedTuple

import numpy as np

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.cpu.loops.jit import subroutine
from setvalued_torch.kernels.cpu.loops.lanes import Value, as_float64, splat, total, truncated

# Few processors turn a vector of floats into int64. So units are summed as two digits in this base, which float64
# adds without rounding in a row of up to 2²³ classes.
BASE = 2**30

Tally = tuple[Value, Value]
"""A sum of units in each lane: its high digit and its low one."""


class RowTest(NamedTuple):
    """`arithmetic.MassTest` for one row, with numbers of the row's own type."""

    level: float
    noise: float
    weight: float
    free_ranks: float
    total_is_one: bool


@subroutine
def to_units(mass: float) -> int:
    return int(np.float64(mass) * UNITS_IN_ONE)


@subroutine
def penalty(rank: int, test: RowTest) -> float:
    real = type(test.weight)
    return max(real(rank) - test.free_ranks, real(0)) * test.weight


@subroutine
def conformity(tail: int, probability: float, rank: int, test: RowTest) -> float:
    """`arithmetic.conformity`, with the same operations in the same order, so that it gives the same bits."""
    real = type(probability)
    return real(tail - to_units(test.noise * probability)) * real(1 / UNITS_IN_ONE) - penalty(rank, test)


@subroutine
def empty_tally() -> Tally:
    return splat(0.0), splat(0.0)


@subroutine
def tallied(tally: Tally, probabilities: Value) -> Tally:
    scaled = probabilities * (UNITS_IN_ONE // BASE)
    high = truncated(scaled)
    return tally[0] + as_float64(high), tally[1] + as_float64(truncated((scaled - high) * BASE))


@subroutine
def units_in(tally: Tally) -> int:
    return int(total(tally[0])) * BASE + int(total(tally[1]))
