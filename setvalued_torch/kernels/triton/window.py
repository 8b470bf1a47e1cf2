"""One pass over a wide row: gather the labels between two keys into spare memory, and tally those from each key up."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.triton.bracket import Bracket, Tally, joined, no_tally, tally_of
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.layout import WIDEST_TILE, Tile
from setvalued_torch.kernels.triton.plan import Plan
from setvalued_torch.kernels.triton.rows import ABSENT, HIGHEST, SLOTS, Rows, column_of, tile_keys
from setvalued_torch.kernels.triton.softmax import Softmax, probability_of, to_units

ONE_IN = tl.constexpr(5)  # a window holds no more of a row, so the spare memory is less than the sets take


class Window(NamedTuple):
    low: Block
    high: Block
    above: Tally
    """The labels above `high`."""
    reached: Tally
    """The labels from `low` up."""
    total: Block
    """The whole row's mass, in units."""


def spare_for(scores: Tensor, classes: int, tiles: int, tile: Tile, plan: Plan) -> Tensor | None:
    if not (tile.is_wide and (plan.has_floor or plan.has_cap or plan.adaptive)):
        return None
    return scores.new_empty((tiles, tile.rows, min(classes // ONE_IN.value, WIDEST_TILE)), dtype=torch.int32)


@triton.jit
def capacity_of(rows: Rows) -> Block:
    return tl.minimum(rows.classes // ONE_IN, SLOTS)


@triton.jit
def no_window(rows: Rows) -> Window:
    beyond = column_of(rows, HIGHEST, tl.int32)
    return Window(beyond, beyond, no_tally(rows), no_tally(rows), column_of(rows, 0, tl.int64))


@triton.jit
def is_around(window: Window, bracket: Bracket) -> Block:
    return (window.above.count <= bracket.count) & (bracket.reach <= window.reached.count)


@triton.jit
def swept(rows: Rows, softmax: Softmax, low: Block, high: Block, spare: Block, WEIGHS: tl.constexpr) -> Window:
    """Labels beyond the capacity are tallied, but not gathered."""
    above, reached, total = no_tally(rows), no_tally(rows), column_of(rows, 0, tl.int64)
    tl.debug_barrier()  # every thread has read what was gathered before
    for start in range(0, rows.end, rows.lanes.shape[1]):
        keys = tile_keys(rows, start)
        taken = (keys >= low) & (keys <= high)
        places = reached.count - above.count + tl.cumsum(taken.to(tl.int32), 1) - 1
        tl.store(_own(rows, spare) + places, keys, taken & (places < capacity_of(rows)))

        units = to_units(probability_of(softmax, keys)) if WEIGHS else None
        if WEIGHS:
            total += tl.sum(units, 1, keep_dims=True)
        above, reached = joined(above, tally_of(keys, units, high + 1)), joined(reached, tally_of(keys, units, low))
    tl.debug_barrier()
    return Window(low, high, above, reached, total)


@triton.jit
def gathered(rows: Rows, window: Window, spare: Block) -> Block:
    count = tl.minimum(window.reached.count - window.above.count, capacity_of(rows))
    slots = tl.arange(0, SLOTS)[None, :]
    return tl.load(_own(rows, spare) + slots, slots < count, other=ABSENT)


@triton.jit
def _own(rows: Rows, spare: Block) -> Block:
    HEIGHT: tl.constexpr = rows.indices.shape[0]
    return spare + (tl.program_id(0).to(tl.int64) * HEIGHT + tl.arange(0, HEIGHT)[:, None]) * capacity_of(rows)
