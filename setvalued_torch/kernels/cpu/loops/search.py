"""Where a row's set ends, without a sort: narrow a bracket of values, moving each end to a value that occurs.

Every pass shrinks the bracket by a value at least, so the search ends on any input.
"""

from typing import NamedTuple

import numpy as np

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.cpu.loops.jit import subroutine
from setvalued_torch.kernels.cpu.loops.lanes import LANES, Value, largest, where
from setvalued_torch.kernels.cpu.loops.memory import load
from setvalued_torch.kernels.cpu.loops.scans import gather, split
from setvalued_torch.kernels.cpu.loops.units import (
    RowTest,
    conformity,
    empty_tally,
    penalty,
    tallied,
    to_units,
    units_in,
)

SPARSE = 12  # once under one value in so many is in the bracket, those are copied out, and the rest is skipped
WORTH_COPYING = 2048  # values; a shorter row is quicker to pass over again than to copy from


class TiedValue(NamedTuple):
    """A value in a row, and how many of the row's values exceed it and reach it."""

    value: float
    above: int
    reaching: int


@subroutine
def kth_largest(scores: np.ndarray, size: int, maxima: Value) -> TiedValue:
    """The value at rank `size`. If exactly `size` scores reach it, the count `above` may be too low."""
    real = scores.dtype.type
    low, high, reaching, above = real(-np.inf), largest(maxima), len(scores), 0
    for _ in range(min(size, LANES) - 1):  # the best scores mostly fall in different lanes
        maxima = where(maxima < largest(maxima), maxima, -np.inf)
    pivot = largest(maxima)
    while low < high and reaching != size:
        passed, _, least_in, most_out = split(scores, pivot if low < pivot <= high else high, real(-np.inf))
        if passed < size:
            high, above = most_out, passed
        else:
            low, reaching = least_in, passed
        pivot = np.nextafter(low, high) if reaching - size <= 2 else _halfway(low, high)
    return TiedValue(low, above, reaching)


@subroutine
def passing_prefix(
    probabilities: np.ndarray, best: float, mass: float, test: RowTest, scratch: np.ndarray
) -> tuple[int, TiedValue]:
    """How many labels pass, and the probability at which the set ends.

    The search sums floats, which is quick and nearly always decides the size. If rounding could change the size, one
    exact sum in integer units decides it. If that shows the search to be wrong, the search runs again in units.
    """
    classes, size = len(probabilities), 0
    rounding = (classes / LANES + 16) * np.finfo(probabilities.dtype).eps
    for in_units in (False, True):
        tied, rest = _last_tie(probabilities, best, mass, test, in_units, scratch)
        doubt = to_units(rounding * (mass + 1 if test.total_is_one else rest)) + classes
        size = _size(tied, to_units(rest) - doubt, classes, test)
        if size < 0 or size != _size(tied, to_units(rest) + doubt, classes, test):
            size = _size(tied, _units_below(probabilities, tied.value, test.total_is_one), classes, test)
        if size >= 0:
            break
    return max(size, 0), tied


@subroutine
def _last_tie(
    row: np.ndarray, best: float, mass: float, test: RowTest, in_units: bool, scratch: np.ndarray
) -> tuple[TiedValue, float]:
    """The probability at which the tail falls below the level, and about how much mass lies below that."""
    real = row.dtype.type
    low, high, reaching, above = real(0), best, len(row), 0
    rest, shortfall, surplus = 1.0 - mass if test.total_is_one else 0.0, 0.0, 0.0
    values, dropped_above, dropped_mass = row, above, rest
    while low < high:
        if len(values) > max(WORTH_COPYING, SPARSE * (reaching - above)):
            values, dropped_above, dropped_mass = scratch[: gather(values, low, high, scratch)], above, rest
        if high < 4 * low and surplus > 0 and reaching - above > 3:  # in a narrow bracket, interpolate
            pivot = real(low + (high - low) * min(max(shortfall / (shortfall + surplus), 0.03), 0.97))
        elif test.level > 0 or above == 0:  # the cutoff is seldom below the mean of what is left out
            mean = real((test.level if test.level > 0 else high) / len(row))
            pivot = _halfway(max(low, mean if mean < high else low), high)
        else:
            pivot = _halfway(low, high)
        pivot = pivot if low < pivot <= high else high
        passed, left_out, least_in, most_out = split(values, pivot, real(0))
        passed, tail = passed + dropped_above, left_out + dropped_mass
        if in_units:
            kept = conformity(_units_below(row, pivot, test.total_is_one), real(0), passed, test)
        else:
            kept = real(tail - penalty(passed, test))
        if kept >= test.level:
            high, above, surplus = most_out, passed, kept - test.level
        else:
            low, reaching, shortfall, rest = least_in, passed, test.level - kept, tail
    return TiedValue(low, above, reaching), rest


@subroutine
def _size(tied: TiedValue, units_below: int, classes: int, test: RowTest) -> int:
    """How many labels pass if the mass below `tied` is `units_below`, or -1 if the set does not end at `tied`."""
    nothing, units = type(tied.value)(0), to_units(tied.value)
    size, tail = tied.above, units_below + (tied.reaching - tied.above) * units
    if tied.reaching < classes and conformity(units_below, nothing, tied.reaching, test) >= test.level:
        return -1
    if size > 0 and conformity(tail, nothing, size, test) < test.level:
        return -1
    while size < tied.reaching and conformity(tail, tied.value, size + 1, test) >= test.level:
        size, tail = size + 1, tail - units
    return size


@subroutine
def _units_below(probabilities: np.ndarray, pivot: float, total_is_one: bool) -> int:
    tally = empty_tally()
    for start in range(0, len(probabilities), LANES):
        some = load(probabilities, start, 0)
        tally = tallied(tally, where((some < pivot) ^ total_is_one, some, 0))
    return UNITS_IN_ONE - units_in(tally) if total_is_one else units_in(tally)


@subroutine
def _halfway(low: float, high: float) -> float:
    """Halfway in the order of all floats: near the geometric mean, and sound for any signs and for -inf."""
    if isinstance(low, np.float32):
        bits = _middle(np.float32(low).view(np.int32), np.float32(high).view(np.int32), 2**31 - 1)
        return np.int32(bits).view(np.float32)
    bits = _middle(np.float64(low).view(np.int64), np.float64(high).view(np.int64), 2**63 - 1)
    return np.int64(bits).view(np.float64)


@subroutine
def _middle(low: int, high: int, magnitude: int) -> int:
    """The mean of two floats' bits. Those of a negative float are flipped first, so that they rise as it does."""
    middle = ((low ^ magnitude if low < 0 else low) >> 1) + ((high ^ magnitude if high < 0 else high) >> 1)
    return middle ^ magnitude if middle < 0 else middle
