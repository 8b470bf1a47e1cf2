"""One step of the search for the last label in.

Top-k, a mass cutoff, APS and RAPS each admit a prefix of the ranking, so one test, which never passes again once it
has failed, states them all. A step counts and weighs the labels from a pivot up, tests the last of them, and moves
one end of a bracket of keys. Both ends move to keys that occur, so a step never leaves the bracket as it was.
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
    """The mass that the row counts as having, in units. None for its own `total`."""
    noise: Block
    weight: Block
    free_ranks: Block


class Bracket(NamedTuple):
    """Keys above `high` are in and keys below `low` are out."""

    low: Block
    high: Block
    count: Block
    """Of the labels above `high`."""
    mass: Block
    """Of the same labels, in units."""
    reach: Block
    """The count of the labels from `low` up."""


class Tally(NamedTuple):
    """The labels from a pivot up, and the keys on either side of the pivot."""

    count: Block
    mass: Block
    least: Block
    below: Block


@triton.jit
def passes(test: RankTest, total: Block, above: Block, probability: Block, rank: Block) -> Block:
    """For a label with `above` units ranked above it. This is `arithmetic.conformity`, rounding for rounding."""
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
    """A tally that ends outside the bracket changes nothing."""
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
    """Down to one key, or to `slack` labels. `keys` has all those in the bracket; `above` tallies the higher ones."""
    while is_any((bracket.low < bracket.high) & (bracket.reach - bracket.count > slack)):
        count, mass, least, below = tally_of(keys, units, midpoint(bracket.low, bracket.high))
        bracket = narrowed(bracket, Tally(above.count + count, above.mass + mass, least, below), test, total, softmax)
    return bracket


@triton.jit
def ties_admitted(bracket: Bracket, test: RankTest, total: Block, softmax: Softmax) -> Block:
    """How many of the equal labels in a closed bracket pass."""
    probability = probability_of(softmax, bracket.high)
    units, fewest, most = to_units(probability), 0 * bracket.count, bracket.reach - bracket.count
    while is_any(fewest < most):
        tried = midpoint(fewest, most)
        passed = passes(test, total, bracket.mass + (tried - 1) * units, probability, bracket.count + tried)
        fewest, most = tl.where(passed, tried, fewest), tl.where(passed, most, tl.maximum(tried - 1, fewest))
    return fewest
