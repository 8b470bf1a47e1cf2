"""Sets for short rows and for pixels, sixteen rows at a time, in float32.

Each label is compared with every other, which needs no branch. The probabilities differ from torch's in their last
bits, and their sums are rounded. So a row in which any test is too close to call is marked as doubtful, and the caller
does it again with the exact loops of `rows.py`.
"""

from typing import NamedTuple

import numpy as np

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.cpu.loops.jit import loop, subroutine
from setvalued_torch.kernels.cpu.loops.lanes import LANES, Value, clamped_exponents, exp, splat, where
from setvalued_torch.kernels.cpu.loops.memory import load, store
from setvalued_torch.kernels.cpu.loops.rows import odds_rounding

EPSILON = float(np.finfo(np.float32).eps)
NEGLIGIBLE = 1e-34  # clamping an exponent raises a probability by less than this


class Plan(NamedTuple):
    """A recipe in plain numbers."""

    from_logits: bool
    ranks_labels: bool
    min_size: int
    max_size: int
    pointwise_level: float
    """0 if there is no point-wise error."""
    has_threshold: bool
    by_class: bool
    adaptive: bool
    weight: float
    free_ranks: float
    total_is_one: bool


@loop(
    "void(real[:, :], Tuple((b1, b1, i8, i8, f8, b1, b1, b1, f8, f8, b1)), real[::1], real[::1], real[::1], real[::1], "
    "real[:, ::1], real[::1], uint8[:, ::1], uint8[:, :], boolean[::1])"
)
def tiled_sets(
    scores: np.ndarray,
    numbers: tuple,
    levels: np.ndarray,
    odds_edges: np.ndarray,
    frequencies: np.ndarray,
    noise: np.ndarray,
    tile: np.ndarray,
    probabilities: np.ndarray,
    tile_sets: np.ndarray,
    sets: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    """`scores` and `sets` have the classes first. `levels` has one number, or one for each class, row or difficulty.

    The rest is scratch: `tile` and `tile_sets` for a run of rows, and `probabilities` for the probabilities of sixteen.
    """
    plan, (classes, rows), width = Plan(*numbers), scores.shape, tile_sets.shape[1]
    is_level_by_row = len(levels) > 1 and not (plan.by_class or len(odds_edges))
    for first in range(0, rows, width):
        last = min(first + width, rows)
        _copy(scores[:, first:last], tile)
        for row in range(first, last, LANES):
            doubt = _probabilities(tile, row - first, classes, plan, probabilities)
            level = load(levels, row, 0) if is_level_by_row else splat(levels[0])
            if len(odds_edges):
                level, is_near = _level_by_difficulty(probabilities, classes, levels, odds_edges)
                doubt = doubt | is_near
            u = load(noise, row, 1) if len(noise) > 1 else splat(noise[0])
            doubt = doubt | _decide(tile, row - first, probabilities, plan, level, levels, frequencies, u, tile_sets)
            store(doubtful, row, doubt)
        _copy(tile_sets[:, : last - first], sets[:, first:last])


@subroutine
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    classes, rows = source.shape
    if source.strides[1] == target.strides[1] == source.itemsize:
        for label in range(classes):
            for row in range(0, rows, LANES):
                store(target[label], row, load(source[label], row, 0))
    else:
        for row in range(rows):
            for label in range(classes):
                target[label, row] = source[label, row]


@subroutine
def _probabilities(tile: np.ndarray, at: int, classes: int, plan: Plan, probabilities: np.ndarray) -> Value:
    """Returns which of sixteen rows are unusable. If the plan needs them, writes their probabilities and sums."""
    best, ordered = splat(np.float32(-np.inf)), splat(True)
    for label in range(classes):
        some = load(tile[label], at, 0)
        best, ordered = where(some > best, some, best), ordered & (some == some)
    if plan.has_threshold or plan.pointwise_level:
        mass = splat(np.float32(0))
        for label in range(classes):
            some = load(tile[label], at, 0)
            some = exp(clamped_exponents(some - best)) if plan.from_logits else some
            store(probabilities, label * LANES, some)
            mass = mass + some
        scale = splat(np.float32(1)) / mass
        for label in range(classes if plan.from_logits else 0):
            store(probabilities, label * LANES, load(probabilities, label * LANES, 0) * scale)
        store(probabilities, classes * LANES, mass * scale if plan.from_logits else mass)
    return ~(ordered & (best > -np.inf) & (best < np.inf))


@subroutine
def _level_by_difficulty(
    probabilities: np.ndarray, classes: int, levels: np.ndarray, edges: np.ndarray
) -> tuple[Value, Value]:
    """Each row's threshold, by the odds against its best label, and whether those are close to an edge."""
    best = rest = splat(np.float32(0))
    for label in range(classes):
        some = load(probabilities, label * LANES, 0)
        best, rest = where(some > best, some, best), rest + where(some > best, best, some)
    odds, level, doubt = rest / best, splat(levels[0]), best <= 0
    for edge in range(len(edges)):
        level = where(odds <= edges[edge], level, levels[min(edge + 1, len(levels) - 1)])
        slack = odds * (odds_rounding(classes) * EPSILON) + classes * NEGLIGIBLE
        doubt = doubt | _is_near(odds, splat(edges[edge]), slack)
    return level, doubt


@subroutine
def _decide(
    tile: np.ndarray,
    at: int,
    probabilities: np.ndarray,
    plan: Plan,
    level: Value,
    class_levels: np.ndarray,
    frequencies: np.ndarray,
    noise: Value,
    sets: np.ndarray,
) -> Value:
    """Writes the sets of sixteen rows, and tells which are doubtful."""
    classes, zero, doubt = len(sets), splat(np.float32(0)), splat(False)
    # How far a sum here can be from the exact loops': by rounding, and by the fractions of a unit that those drop.
    rounding, lost = (2 * classes + 16) * EPSILON, 2 * classes / UNITS_IN_ONE
    mass = load(probabilities, classes * LANES, 0)
    for label in range(classes):
        probability = load(probabilities, label * LANES, 0)
        rank, below = _standing(tile, at, label, classes, probabilities) if plan.ranks_labels else (zero + 1, zero)
        level = splat(class_levels[label]) if plan.by_class else level
        passed = splat(False)
        if plan.adaptive:
            paid = where(rank > plan.free_ranks, rank - plan.free_ranks, 0) * plan.weight
            value = below + probability * (zero + 1 - noise) - paid
            slack = below + where(noise < 1, probability, 0) + paid
            if plan.total_is_one:
                value, slack = value + (zero + 1 - mass), paid + mass + 1
            passed, doubt = value >= level, doubt | _is_near(value, level, slack * rounding + lost)
        elif plan.has_threshold:
            needed = level * frequencies[label] if len(frequencies) else level
            passed = probability >= needed
            doubt = doubt | _is_near(probability, needed, probability * rounding + NEGLIGIBLE)
        passed = (passed & (rank <= plan.max_size)) | (rank <= plan.min_size)
        if plan.pointwise_level:
            tail = below + probability
            passed = passed | (tail >= plan.pointwise_level)
            doubt = doubt | _is_near(tail, zero + plan.pointwise_level, tail * rounding + lost)
        store(sets[label], at, passed)
    return doubt


@subroutine
def _standing(tile: np.ndarray, at: int, label: int, classes: int, probabilities: np.ndarray) -> tuple[Value, Value]:
    """A label's rank, and the mass ranked below it."""
    own, rank, below = load(tile[label], at, 0), splat(np.float32(classes)), splat(np.float32(0))
    for other in range(label):
        is_below = load(tile[other], at, 0) < own
        rank = where(is_below, rank - 1, rank)
        below = where(is_below, below + load(probabilities, other * LANES, 0), below)
    for other in range(label + 1, classes):
        is_below = load(tile[other], at, 0) <= own
        rank = where(is_below, rank - 1, rank)
        below = where(is_below, below + load(probabilities, other * LANES, 0), below)
    return rank, below


@subroutine
def _is_near(value: Value, level: Value, slack: Value) -> Value:
    """True for NaN too."""
    return ~((value > level + slack) | (value < level - slack))
