"""Find where a set, a floor or a cap ends, with no sort: halve a bracket of keys until one is left, then count ties.

A row that fits in a tile is searched in registers. For a wider row, `wide_rows.py` guesses a window of keys in which
the set ends, and only the labels in it are searched. A wrong guess costs another pass, and never changes the result.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels.triton.bracket import Bracket, RankTest, bisected, midpoint, narrowed, ties_admitted
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.plan import Limits
from setvalued_torch.kernels.triton.rows import ABSENT, LOWEST, Rows, column_of, count_of, is_any, tile_keys
from setvalued_torch.kernels.triton.softmax import Softmax, probability_of, to_units
from setvalued_torch.kernels.triton.summary import RowSummary
from setvalued_torch.kernels.triton.wide_rows import (
    Window,
    capacity_of,
    gather_window,
    is_around,
    likely_window,
    load_window,
    no_window,
)

GUESSES = tl.constexpr(3)  # after so many wrong guesses, each pass over a wide row just halves the bracket


class Cut(NamedTuple):
    """Every label above `key` is in, and so are the first `ties` labels that equal it."""

    key: Block
    ties: Block


@triton.jit
def find_cut(rows: Rows, summary: RowSummary, test: RankTest, scratch: Block, window: Window) -> tuple[Cut, Window]:
    """Where the labels that pass `test` end, and the window of a wide row that `scratch` holds afterwards.

    `window` is the one that it holds now, which may save a pass. A test of mass must start from `no_window`.
    """
    NEEDS_MASS: tl.constexpr = test.level is not None
    softmax, nothing = summary.softmax, column_of(rows, 0, tl.int32)
    high = tl.where(summary.is_usable, summary.best, LOWEST)
    bracket = Bracket(nothing + LOWEST, high, nothing, nothing.to(tl.int64), nothing + rows.classes)

    if len(rows.held) == 0:
        bracket, window = _narrow_wide_row(rows, softmax, bracket, test, scratch, window)
        keys = load_window(rows, window, scratch)
    else:
        keys = tile_keys(rows, 0)
    units = to_units(probability_of(softmax, keys)) if NEEDS_MASS else None
    total = tl.sum(units, 1, keep_dims=True) if NEEDS_MASS and len(rows.held) == 1 else window.total

    bracket = bisected(bracket, keys, units, window.above, test, total, softmax, 0)
    return Cut(bracket.high, ties_admitted(bracket, test, total, softmax)), window


@triton.jit
def admitted(cut: Cut, keys: Block) -> tuple[Block, Cut]:
    """The mask of a tile, and the cut for the next tile, which admits only the ties that are left."""
    tied = keys == cut.key
    mask = (keys > cut.key) | (tied & (tl.cumsum(tied.to(tl.int32), 1) <= cut.ties))
    return mask, Cut(cut.key, cut.ties - count_of(tied))


@triton.jit
def _narrow_wide_row(
    rows: Rows, softmax: Softmax, bracket: Bracket, test: RankTest, scratch: Block, window: Window
) -> tuple[Bracket, Window]:
    """Pass over a wide row until its bracket has one key, or all its labels are in `scratch`."""
    capacity = capacity_of(rows)
    bracket, is_settled = _narrowed_by(bracket, window, test, softmax, capacity)
    attempts = 0
    while is_any(~is_settled):
        low, high = likely_window(rows, softmax, bracket, test, attempts)
        halves = is_around(window, bracket) | (attempts >= GUESSES)
        fits = bracket.reach - bracket.count <= capacity
        low = tl.where(fits, bracket.low, tl.where(halves, midpoint(bracket.low, bracket.high), low))
        high = tl.where(fits | halves, bracket.high, high)
        low, high = tl.where(is_settled, window.low, low), tl.where(is_settled, window.high, high)

        window = gather_window(rows, softmax, low, high, scratch, test.level is not None)
        bracket, is_settled = _narrowed_by(bracket, window, test, softmax, capacity)
        attempts += 1
    return bracket, window


@triton.jit
def _narrowed_by(
    bracket: Bracket, window: Window, test: RankTest, softmax: Softmax, capacity: Block
) -> tuple[Bracket, Block]:
    """Narrow the bracket by both ends of a window. Also returns whether no further pass is needed."""
    bracket = narrowed(bracket, window.above, test, window.total, softmax)
    bracket = narrowed(bracket, window.reached, test, window.total, softmax)
    is_gathered = is_around(window, bracket) & (window.reached.count - window.above.count <= capacity)
    return bracket, is_gathered | (bracket.low >= bracket.high)


class Bounds(NamedTuple):
    floor: Cut
    cap: Cut


@triton.jit
def is_possible(keys: Block, PLAN: tl.constexpr) -> Block:
    """Whether a label has any chance. Its score tells, since its probability can underflow to zero."""
    return keys > (LOWEST if PLAN.from_logits else 0)


@triton.jit
def bounds_of(rows: Rows, summary: RowSummary, scratch: Block, limits: Limits, PLAN: tl.constexpr) -> Bounds:
    floor = Cut(summary.best, summary.best)  # a placeholder, which is not read unless it is replaced
    cap, window = floor, no_window(rows)
    if PLAN.has_cap:
        cap, window = find_cut(rows, summary, RankTest(limits.max_size, None, None, None, None, None), scratch, window)
    if PLAN.floor_by_mass:
        window = no_window(rows)  # the cap's window has counts, but no masses
    if PLAN.has_floor:
        test = RankTest(limits.min_size, limits.floor_level if PLAN.floor_by_mass else None, None, 0.0, 0.0, 0.0)
        floor, window = find_cut(rows, summary, test, scratch, window)
    return Bounds(floor, cap)


@triton.jit
def bound_masks(bounds: Bounds, keys: Block, PLAN: tl.constexpr) -> tuple[Block, Block, Bounds]:
    """A tile's masks of the floor and of the cap, and the bounds for the next."""
    floor, cap = bounds
    in_floor, in_cap = keys < ABSENT, keys >= ABSENT
    if PLAN.has_floor:
        in_floor, floor = admitted(floor, keys)
    if PLAN.keeps_possible:
        in_floor |= is_possible(keys, PLAN)
    if PLAN.has_cap:
        in_cap, cap = admitted(cap, keys)
    return in_floor, in_cap, Bounds(floor, cap)
