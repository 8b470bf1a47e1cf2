"""Guess where a wide row's set ends, by searching a sample of its labels (after Floyd and Rivest's selection).

The test weighs the mass below a label. No term of that sum is larger than the label's own, so a sample tells it well.
"""

import triton
import triton.language as tl

from setvalued_torch.kernels.triton.bracket import Bracket, RankTest, bisected, no_tally, room_in
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.rows import LOWEST, SLOTS, Rows, column_of, count_of, key_of, scores_at
from setvalued_torch.kernels.triton.softmax import Softmax, probability_of, to_units

ONE_IN = tl.constexpr(8)  # neither the sample nor the window takes more of a row
NEIGHBOURS = tl.constexpr(8)  # sampled together, since memory delivers them together
FILLED = tl.constexpr(0.8)  # the share of the slots that a window is meant to fill


@triton.jit
def likely_window(rows: Rows, softmax: Softmax, bracket: Bracket, test: RankTest, turn: Block) -> tuple[Block, Block]:
    """The lowest and the highest key of a window within the bracket. Each `turn` takes another sample."""
    slots = tl.arange(0, SLOTS)[None, :]
    runs = tl.minimum(rows.classes // ONE_IN, SLOTS) // NEIGHBOURS
    is_sampled = rows.present & (slots < runs * NEIGHBOURS)
    columns = slots // NEIGHBOURS * (rows.classes // runs) + slots % NEIGHBOURS
    keys = key_of(scores_at(rows, turn % ONE_IN * NEIGHBOURS, columns, is_sampled), is_sampled)

    share = (runs * NEIGHBOURS).to(tl.float32) / rows.classes
    margin = (tl.minimum(runs * NEIGHBOURS * 1.0, FILLED * SLOTS) * share / 2).to(tl.int32) + 1
    likely = column_of(rows, test.size * share, tl.float32).to(tl.int32)
    if test.level is not None:
        units = to_units(probability_of(softmax, keys))
        total = tl.sum(units, 1, keep_dims=True)
        scaled = RankTest(likely, test.level * share, None, test.noise, test.weight, test.free_ranks * share)
        end = _searched(rows, keys, units, scaled, total, softmax, margin // 8)
        likely = end.count + room_in(end, scaled, total, softmax)

    # After a miss, this moves the window next to the one that missed.
    first, last = count_of(keys > bracket.high), count_of(keys >= bracket.low)
    rank = tl.maximum(tl.minimum(likely, last - margin), first + margin)

    # The sampled labels at either end stay out, since they may have any number of equals, as masked ones do.
    top = _at_rank(rows, keys, rank - margin, softmax, margin // 8)
    bottom = _at_rank(rows, keys, rank + margin, softmax, margin // 8)
    low = tl.where(rank + margin >= last, bracket.low, bottom.high + 1)
    high = tl.where(rank - margin <= first, bracket.high, tl.maximum(top.low, low) - 1)
    if test.level is not None:  # among many equals, a window of that one key closes the bracket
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
