"""The steps of the search for the last label of a set.

Top-k, a point-wise error, APS and RAPS each admit the labels down to some rank, so one `RankTest` states them all.
The search keeps a bracket of keys (scores as integers, see `rows.py`) in which the set must end. A step counts the
labels from a pivot up and sums their mass, tests the last of them, and moves one end of the bracket. The ends move to
keys that occur in the row, so every step makes progress.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.rows import ABSENT, HIGHEST, Rows, column_of, count_of, is_any
from setvalued_torch.kernels.triton.softmax import UNITS_IN_ONE, Softmax, probability_of, to_units


class RankTest(NamedTuple):
    """`arithmetic.MassTest`, for a row. If `level` is None, only the first `size` ranks pass."""

    size: Block
    level: Block
    total: Block
    """The mass to assume for the whole row, in units. None to use the sum of its probabilities."""
    noise: Block
    weight: Block
    free_ranks: Block


class Bracket(NamedTuple):
    """Keys above `high` are in and keys below `low` are out."""

    low: Block
    high: Block
    count: Block
    """How many labels are above `high`."""
    mass: Block
    """The mass of the labels above `high`, in units."""
    reach: Block
    """The count of the labels from `low` up."""


class Tally(NamedTuple):
    """The count and mass of the labels from a pivot up, the least of their keys, and the next key below them."""

    count: Block
    mass: Block
    least: Block
    below: Block


@triton.jit
def passes(test: RankTest, total: Block, above: Block, probability: Block, rank: Block) -> Block:
    """Whether a label with a mass of `above` ranked above it passes. It rounds as `arithmetic.conformity` does."""
    passed = rank <= test.size
    if test.level is not None:
        tail = (total if test.total is None else test.total) - above - to_units(test.noise * probability)
        penalty = tl.maximum(rank.to(tl.float32) - test.free_ranks, 0.0) * test.weight
        passed |= tail.to(tl.float32) * (1 / UNITS_IN_ONE) - penalty >= test.level
    return passed


@triton.jit
def midpoint(low: Block, high: Block) -> Block:
    """Rounded up, and with no overflow."""
    return (low >> 1) + (high >> 1) + ((low | high) & 1)


@triton.jit
def tally_of(keys: Block, units: Block, pivot: Block) -> Tally:
    """`units` is None where only the count matters."""
    reached = keys >= pivot
    count = count_of(reached)
    mass = 0 * count.to(tl.int64) if units is None else tl.sum(tl.where(reached, units, 0), 1, keep_dims=True)
    least = tl.min(tl.where(reached, keys, HIGHEST), 1, keep_dims=True)
    return Tally(count, mass, least, tl.max(tl.where(reached, ABSENT, keys), 1, keep_dims=True))


@triton.jit
def no_tally(rows: Rows) -> Tally:
    count = column_of(rows, 0, tl.int32)
    return Tally(count, count.to(tl.int64), count + HIGHEST, count + ABSENT)


@triton.jit
def joined(one: Tally, other: Tally) -> Tally:
    least, below = tl.minimum(one.least, other.least), tl.maximum(one.below, other.below)
    return Tally(one.count + other.count, one.mass + other.mass, least, below)


@triton.jit
def narrowed(bracket: Bracket, tally: Tally, test: RankTest, total: Block, softmax: Softmax) -> Bracket:
    """Test the tally's last label, and move one end of the bracket to it, unless it lies outside the bracket."""
    probability = probability_of(softmax, tally.least)
    passed = passes(test, total, tally.mass - to_units(probability), probability, tally.count)
    is_in_bracket = (bracket.low < bracket.high) & (bracket.count < tally.count) & (tally.count <= bracket.reach)
    all_in, some_out = is_in_bracket & passed, is_in_bracket & ~passed
    return Bracket(
        tl.where(some_out, tally.least, bracket.low),
        tl.where(all_in, tally.below, bracket.high),
        tl.where(all_in, tally.count, bracket.count),
        tl.where(all_in, tally.mass, bracket.mass),
        tl.where(some_out, tally.count, bracket.reach),
    )


@triton.jit
def bisected(
    bracket: Bracket,
    keys: Block,
    units: Block,
    above: Tally,
    test: RankTest,
    total: Block,
    softmax: Softmax,
    slack: Block,
) -> Bracket:
    """Halve the bracket until it holds one key, or at most `slack` labels.

    `keys` must include every key in the bracket, and `above` tallies the higher labels that are not among them.
    """
    while is_any((bracket.low < bracket.high) & (bracket.reach - bracket.count > slack)):
        count, mass, least, below = tally_of(keys, units, midpoint(bracket.low, bracket.high))
        bracket = narrowed(bracket, Tally(above.count + count, above.mass + mass, least, below), test, total, softmax)
    return bracket


@triton.jit
def ties_admitted(bracket: Bracket, test: RankTest, total: Block, softmax: Softmax) -> Block:
    """How many of the tied labels pass, in a bracket that is down to one key."""
    probability = probability_of(softmax, bracket.high)
    units, fewest, most = to_units(probability), 0 * bracket.count, bracket.reach - bracket.count
    while is_any(fewest < most):
        tried = midpoint(fewest, most)
        passed = passes(test, total, bracket.mass + (tried - 1) * units, probability, bracket.count + tried)
        fewest, most = tl.where(passed, tried, fewest), tl.where(passed, most, tl.maximum(tried - 1, fewest))
    return fewest
