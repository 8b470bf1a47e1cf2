"""Exact sets for contiguous rows, one row at a time. A row with NaN, +inf or nothing but -inf comes out full."""

import math

import numpy as np

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.cpu.loops.jit import loop, subroutine
from setvalued_torch.kernels.cpu.loops.lanes import (
    LANES,
    Value,
    count,
    largest,
    least,
    maximum,
    minimum,
    splat,
    total,
    where,
)
from setvalued_torch.kernels.cpu.loops.memory import load, store
from setvalued_torch.kernels.cpu.loops.scans import best_and_mass, lane_maxima
from setvalued_torch.kernels.cpu.loops.search import TiedValue, kth_largest, passing_prefix
from setvalued_torch.kernels.cpu.loops.units import RowTest, conformity, penalty, to_units


@loop("void(real[:, ::1], int64, boolean[:, ::1])")
def top(scores: np.ndarray, size: int, sets: np.ndarray) -> None:
    for row in range(len(scores)):
        _write_top(scores[row], size, sets[row])


@loop("void(real[:, ::1], real[:, ::1], real[:], real[:], real, real, boolean, int64, real[::1], boolean[:, ::1])")
def mass_prefix(
    scores: np.ndarray,
    probabilities: np.ndarray,
    levels: np.ndarray,
    noise: np.ndarray,
    weight: float,
    free_ranks: float,
    total_is_one: bool,
    min_size: int,
    scratch: np.ndarray,
    sets: np.ndarray,
) -> None:
    """The top labels that pass an `arithmetic.MassTest`: the sets of APS, RAPS and a point-wise error.

    `levels` and `noise` have a number for each row, or one for all. `scratch` is as long as a row.
    """
    rounding = (scores.shape[1] + 8) * np.finfo(scores.dtype).eps  # the most that a row's sum can be off
    for row in range(len(scores)):
        test = RowTest(_of_row(levels, row), _of_row(noise, row), weight, free_ranks, total_is_one)
        best, mass = best_and_mass(probabilities[row])
        if not math.isfinite(mass):
            _fill(sets[row])
            continue
        # Most sets of a good classifier are clearly empty or hold only the best label, and need no search.
        whole, doubt = 1.0 if total_is_one else mass, rounding * (1 + mass + abs(test.level))
        first = whole - test.noise * best - penalty(1, test) - test.level
        if best > 0.55 * mass and abs(first) > doubt and whole - best - penalty(2, test) < test.level - doubt:
            size, tied = int(first > 0 or min_size > 0), TiedValue(best, 0, 1)
        else:
            size, tied = passing_prefix(probabilities[row], best, mass, test, scratch)
        if size < min_size:
            _write_top(scores[row], min_size, sets[row])
        elif size == tied.reaching:
            _write_reaching(probabilities[row], tied.value, sets[row])
        elif size == tied.above:
            _write_first_ties(probabilities[row], tied.value, 0, sets[row])
        else:  # unequal logits can round to one probability, so the scores decide
            lowest, highest = _score_range_of_tie(scores[row], probabilities[row], tied.value)
            if lowest == highest:
                _write_first_ties(scores[row], lowest, size - tied.above, sets[row])
            else:
                _write_top(scores[row], size, sets[row])


@loop(
    "void(real[:, ::1], int64[:, ::1], real[:, ::1], real[::1], real[:], real, real, boolean, int64[:, ::1], "
    "boolean[:, ::1])"
)
def mass_by_class(
    scores: np.ndarray,
    rising: np.ndarray,
    probabilities: np.ndarray,
    levels: np.ndarray,
    noise: np.ndarray,
    weight: float,
    free_ranks: float,
    total_is_one: bool,
    scratch: np.ndarray,
    sets: np.ndarray,
) -> None:
    """APS and RAPS with a level for each class. Such a set can skip ranks, so every label's rank is needed.

    `rising` holds the indices that sort each row, with tied labels in any order.
    """
    # Tied labels form a run. `runs` has the first rank of each label's run, and `ranks` each run's next free rank.
    # `tails` has minus the mass above each rank.
    classes, runs, ranks, tails = scores.shape[1], scratch[0], scratch[1], scratch[2]
    for row in range(len(scores)):
        if not math.isfinite(best_and_mass(probabilities[row])[1]):
            _fill(sets[row])
            continue
        test, above, run = RowTest(levels[0], _of_row(noise, row), weight, free_ranks, total_is_one), 0, 0
        for rank in range(classes):
            label = rising[row, classes - 1 - rank]
            if rank == 0 or scores[row, label] != scores[row, rising[row, classes - rank]]:
                run, ranks[rank] = rank, rank
            runs[label], tails[rank] = run, -above
            above += to_units(probabilities[row, label])
        whole = UNITS_IN_ONE if total_is_one else above
        for label in range(classes):  # in class order, so the lower index gets the better rank in a tie
            rank = ranks[runs[label]]
            ranks[runs[label]] += 1
            own = conformity(whole + tails[rank], probabilities[row, label], rank + 1, test)
            sets[row, label] = own >= levels[label]


@loop("void(real[:, ::1], boolean, real[:, ::1], real[::1], real[::1], boolean, boolean[:, ::1])")
def reaching(
    probabilities: np.ndarray,
    from_logits: bool,
    values: np.ndarray,
    frequencies: np.ndarray,
    levels: np.ndarray,
    by_class: bool,
    sets: np.ndarray,
) -> None:
    """Where `values`, divided by the frequencies if there are any, are not below the level. So NaN passes."""
    for row in range(len(values)):
        if math.isnan(probabilities[row, 0]) if from_logits else not lane_maxima(probabilities[row])[1]:
            _fill(sets[row])
            continue
        level = splat(levels[0] if by_class else _of_row(levels, row))
        for start in range(0, values.shape[1], LANES):
            some = load(values[row], start, 0)
            if len(frequencies):
                some = some / load(frequencies, start, 1)
            store(sets[row], start, ~(some < (load(levels, start, 0) if by_class else level)))


@loop("boolean(real[:, ::1], float64[::1], int64[::1])")
def difficulty_levels(probabilities: np.ndarray, odds_edges: np.ndarray, levels: np.ndarray) -> bool:
    """Writes how many edges lie below each row's odds against its best label.

    A row that is too close to an edge to tell gets a negative level. Returns whether there is such a row.
    """
    classes, precision, has_doubt = probabilities.shape[1], np.finfo(probabilities.dtype), False
    for row in range(len(probabilities)):
        maxima = others = splat(probabilities.dtype.type(0))
        for start in range(0, classes, LANES):
            some = load(probabilities[row], start, 0)
            maxima, others = maximum(some, maxima), others + minimum(some, maxima)
        best = np.float64(largest(maxima))
        odds = (total(others + where(maxima < best, maxima, 0)) + (count(maxima == best) - 1) * best) / best
        doubt, level = odds * odds_rounding(classes) * precision.eps + classes * precision.tiny / best + 1e-300, 0
        for edge in odds_edges:
            level += 1 if odds > edge + doubt else 0 if odds < edge - doubt else -len(odds_edges)
        levels[row], has_doubt = level, has_doubt or level < 0
    return has_doubt


@subroutine
def odds_rounding(classes: int) -> int:
    """A bound on the odds' relative error, in epsilons: from their sums, and from the rounding of the log-odds."""
    return 2 * classes + 2048


@subroutine
def _of_row(numbers: np.ndarray, row: int) -> float:
    return numbers[min(row, len(numbers) - 1)]


@subroutine
def _fill(members: np.ndarray) -> None:
    for start in range(0, len(members), LANES):
        store(members, start, splat(True))


@subroutine
def _write_reaching(values: np.ndarray, cutoff: Value, members: np.ndarray) -> None:
    for start in range(0, len(values), LANES):
        store(members, start, load(values, start, 0) >= cutoff)


@subroutine
def _write_top(scores: np.ndarray, size: int, members: np.ndarray) -> None:
    """The `size` best labels, the lower index first among equals."""
    maxima, is_usable = lane_maxima(scores)
    if not is_usable:
        _fill(members)
        return
    if size == 0:
        _write_reaching(scores, np.inf, members)
        return
    last = kth_largest(scores, size, maxima)
    if last.reaching == size:
        _write_reaching(scores, last.value, members)
    else:
        _write_first_ties(scores, last.value, size - last.above, members)


@subroutine
def _score_range_of_tie(scores: np.ndarray, probabilities: np.ndarray, probability: float) -> tuple[float, float]:
    """The least and the largest score among the labels of this probability."""
    lowest, highest = splat(scores.dtype.type(np.inf)), splat(scores.dtype.type(-np.inf))
    for start in range(0, len(scores), LANES):
        some, is_equal = load(scores, start, 0), load(probabilities, start, np.nan) == probability
        lowest = minimum(where(is_equal, some, np.inf), lowest)
        highest = maximum(where(is_equal, some, -np.inf), highest)
    return least(lowest), largest(highest)


@subroutine
def _write_first_ties(scores: np.ndarray, cutoff: float, room: int, members: np.ndarray) -> None:
    """Writes the labels above the cutoff, and the first `room` labels that equal it."""
    for start in range(0, len(scores), LANES):
        some = load(scores, start, np.nan)
        store(members, start, some > cutoff)
        if room and count(some == cutoff):
            for label in range(start, min(start + LANES, len(scores))):
                if room and scores[label] == cutoff:
                    members[label], room = True, room - 1
