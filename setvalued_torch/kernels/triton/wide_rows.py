"""Narrow the search of a row that is too wide for one tile.

A sample of the row suggests a window of keys in which the set ends (after Floyd and Rivest's selection). One pass
then copies the labels in that window to scratch memory, and tallies the labels above each of its ends.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.triton.bracket import (
    Bracket,
    RankTest,
    Tally,
    bisected,
    joined,
    no_tally,
    tally_of,
    ties_admitted,
)
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.layout import WIDEST_TILE, Tile
from setvalued_torch.kernels.triton.plan import Plan
from setvalued_torch.kernels.triton.rows import (
    ABSENT,
    HIGHEST,
    LOWEST,
    SLOTS,
    Rows,
    column_of,
    count_of,
    key_of,
    scores_at,
    tile_keys,
)
from setvalued_torch.kernels.triton.softmax import Softmax, probability_of, to_units

WINDOW_ONE_IN = tl.constexpr(5)  # a window holds at most one label in so many, so scratch is smaller than the mask
SAMPLE_ONE_IN = tl.constexpr(8)  # the sample takes at most one label in so many
NEIGHBOURS = tl.constexpr(8)  # sampled together, since memory delivers them together
FILLED = tl.constexpr(0.8)  # the share of the slots that a window is meant to fill


class Window(NamedTuple):
    low: Block
    high: Block
    above: Tally
    """The labels above `high`."""
    reached: Tally
    """The labels from `low` up."""
    total: Block
    """The whole row's mass, in units."""


def scratch_for(scores: Tensor, classes: int, tiles: int, tile: Tile, plan: Plan) -> Tensor | None:
    if not (tile.is_wide and (plan.has_floor or plan.has_cap or plan.adaptive)):
        return None
    return scores.new_empty((tiles, tile.rows, min(classes // WINDOW_ONE_IN.value, WIDEST_TILE)), dtype=torch.int32)


@triton.jit
def capacity_of(rows: Rows) -> Block:
    return tl.minimum(rows.classes // WINDOW_ONE_IN, SLOTS)


@triton.jit
def no_window(rows: Rows) -> Window:
    beyond = column_of(rows, HIGHEST, tl.int32)
    return Window(beyond, beyond, no_tally(rows), no_tally(rows), column_of(rows, 0, tl.int64))


@triton.jit
def is_around(window: Window, bracket: Bracket) -> Block:
    return (window.above.count <= bracket.count) & (bracket.reach <= window.reached.count)


@triton.jit
def gather_window(
    rows: Rows, softmax: Softmax, low: Block, high: Block, scratch: Block, NEEDS_MASS: tl.constexpr
) -> Window:
    """Copy the keys from `low` to `high` to `scratch`. Those that do not fit are still tallied."""
    above, reached, total = no_tally(rows), no_tally(rows), column_of(rows, 0, tl.int64)
    tl.debug_barrier()  # every thread has read what was gathered before
    for start in range(0, rows.end, rows.lanes.shape[1]):
        keys = tile_keys(rows, start)
        taken = (keys >= low) & (keys <= high)
        places = reached.count - above.count + tl.cumsum(taken.to(tl.int32), 1) - 1
        tl.store(_own_scratch(rows, scratch) + places, keys, taken & (places < capacity_of(rows)))

        units = to_units(probability_of(softmax, keys)) if NEEDS_MASS else None
        if NEEDS_MASS:
            total += tl.sum(units, 1, keep_dims=True)
        above, reached = joined(above, tally_of(keys, units, high + 1)), joined(reached, tally_of(keys, units, low))
    tl.debug_barrier()
    return Window(low, high, above, reached, total)


@triton.jit
def load_window(rows: Rows, window: Window, scratch: Block) -> Block:
    count = tl.minimum(window.reached.count - window.above.count, capacity_of(rows))
    slots = tl.arange(0, SLOTS)[None, :]
    return tl.load(_own_scratch(rows, scratch) + slots, slots < count, other=ABSENT)


@triton.jit
def _own_scratch(rows: Rows, scratch: Block) -> Block:
    HEIGHT: tl.constexpr = rows.indices.shape[0]
    return scratch + (tl.program_id(0).to(tl.int64) * HEIGHT + tl.arange(0, HEIGHT)[:, None]) * capacity_of(rows)


@triton.jit
def likely_window(
    rows: Rows, softmax: Softmax, bracket: Bracket, test: RankTest, attempt: Block
) -> tuple[Block, Block]:
    """The lowest and the highest key of a window within the bracket. Each `attempt` takes another sample.

    A test of mass depends on the mass below a label. No term of that sum is larger than the label's own probability,
    so a sample estimates it well.
    """
    slots = tl.arange(0, SLOTS)[None, :]
    runs = tl.minimum(rows.classes // SAMPLE_ONE_IN, SLOTS) // NEIGHBOURS
    is_sampled = rows.present & (slots < runs * NEIGHBOURS)
    columns = slots // NEIGHBOURS * (rows.classes // runs) + slots % NEIGHBOURS
    keys = key_of(scores_at(rows, attempt % SAMPLE_ONE_IN * NEIGHBOURS, columns, is_sampled), is_sampled)

    share = (runs * NEIGHBOURS).to(tl.float32) / rows.classes
    margin = (tl.minimum(runs * NEIGHBOURS * 1.0, FILLED * SLOTS) * share / 2).to(tl.int32) + 1
    likely = column_of(rows, test.size * share, tl.float32).to(tl.int32)
    if test.level is not None:
        units = to_units(probability_of(softmax, keys))
        total = tl.sum(units, 1, keep_dims=True)
        scaled = RankTest(likely, test.level * share, None, test.noise, test.weight, test.free_ranks * share)
        end = _searched(rows, keys, units, scaled, total, softmax, margin // 8)
        likely = end.count + ties_admitted(end, scaled, total, softmax)

    # After a miss, this moves the window next to the one that missed.
    first, last = count_of(keys > bracket.high), count_of(keys >= bracket.low)
    rank = tl.maximum(tl.minimum(likely, last - margin), first + margin)

    # The window excludes the sampled keys at its two ends, since very many labels may tie there, as masked ones do.
    top = _at_rank(rows, keys, rank - margin, softmax, margin // 8)
    bottom = _at_rank(rows, keys, rank + margin, softmax, margin // 8)
    low = tl.where(rank + margin >= last, bracket.low, bottom.high + 1)
    high = tl.where(rank - margin <= first, bracket.high, tl.maximum(top.low, low) - 1)
    if test.level is not None:  # if the set ends among many tied labels, a window of that one key is enough
        is_tied = (end.reach - end.count > margin) & (end.count < likely) & (likely < end.reach)
        is_tied &= (bracket.low <= end.high) & (end.high <= bracket.high)
        low, high = tl.where(is_tied, end.high, low), tl.where(is_tied, end.high, high)
    high = tl.minimum(tl.maximum(high, bracket.low), bracket.high)
    return tl.minimum(tl.maximum(low, bracket.low), high), high


@triton.jit
def _at_rank(rows: Rows, keys: Block, rank: Block, softmax: Softmax, slack: Block) -> Bracket:
    return _searched(rows, keys, None, RankTest(rank, None, None, None, None, None), None, softmax, slack)


@triton.jit
def _searched(
    rows: Rows, keys: Block, units: Block, test: RankTest, total: Block, softmax: Softmax, slack: Block
) -> Bracket:
    none, best = no_tally(rows), tl.max(keys, 1, keep_dims=True)
    whole = Bracket(none.count + LOWEST, best, none.count, none.mass, count_of(keys >= LOWEST))
    return bisected(whole, keys, units, none, test, total, softmax, slack)
