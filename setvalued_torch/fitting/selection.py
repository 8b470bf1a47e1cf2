"""Exact order statistics of more probabilities than memory holds, over all ranks."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.inputs.batch import Block
from setvalued_torch.kernels.blocks import block_rows
from setvalued_torch.kernels.cpu.threads import PARTS_OF_A_BLOCK
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import contested_conformity, values_within

MOST_HELD = 2**22  # values that stay in memory between passes
MOST_GATHERED = 2**20  # values that the ranks exchange for the last step
DIGIT_BITS = 16
FIRST_VALUES = 2**19
PART = 2**15  # values; the temporaries of so many stay in the cache
TIE_MARGIN = 2**-18  # relative; a threshold stays so far below tied values, which rounding could otherwise all drop


class Candidates:
    """This rank's conformities from `low` to `high`, as arrays, without the labels that the floor or the cap decides.

    If they are few, they stay in memory. If they are many, each iteration computes them again from the rows.
    """

    def __init__(self, sample: Sample, recipe: Recipe, low: float, high: float = math.inf) -> None:
        self._sample, self._recipe, self._low, self._high = sample, recipe, low, high
        self.count = self.above = self.in_floors = 0
        # One array, whose untouched pages cost nothing. Many small ones would fragment the heap between the blocks.
        self._held = np.empty(MOST_HELD)
        for values, above, in_floors, _ in sample.each(self._found_in, is_sound=lambda found: found[-1]):
            if self.count + len(values) <= MOST_HELD:
                self._held[self.count : self.count + len(values)] = values
            self.count += len(values)
            self.above += above
            self.in_floors += in_floors

    def __iter__(self) -> Iterator[np.ndarray]:
        if self.count > MOST_HELD:
            return (values.astype(np.float64) for values, *_ in self._sample.each(self._found_in))
        return iter(np.array_split(self._held[: self.count], 1 + self.count // PART))

    def _found_in(self, block: Block) -> tuple[np.ndarray, int, int, bool]:
        """The values, the counts of those above and of those in floors, and whether all rows surely had a softmax."""
        found, above, in_floors, is_sound = [], 0, 0, True
        for scores in block.scores.split(max(1, block_rows(block.scores) // PARTS_OF_A_BLOCK)):
            contested, settled = contested_conformity(scores, self._recipe)
            values, higher = values_within(contested, self._low, self._high)
            found.append(values.cpu().numpy())
            above, in_floors = above + higher, in_floors + settled
            is_sound = is_sound and contested.is_cpu and contested.numpy()[:, 0].min() >= 0
            del contested  # so that two are never in memory at once
        return np.abs(np.concatenate(found)), above, in_floors, is_sound  # abs, since -0.0 has other bits than 0.0


def first_values(sample: Sample, recipe: Recipe) -> np.ndarray:
    """The conformities of the first rows, flat. They tell a search where to start, and never change its result."""
    parts, wanted = [np.empty(0, np.float32)], FIRST_VALUES
    for scores, _ in sample.read():
        first_rows = scores[: math.ceil(wanted / scores.shape[1])]
        parts.append(contested_conformity(first_rows, recipe)[0].flatten()[:FIRST_VALUES].cpu().numpy())
        if (wanted := wanted - first_rows.numel()) <= 0:
            break
    return np.fmax(np.concatenate(parts), -1)  # A row that has not been checked yet may give NaN.


class Cut(NamedTuple):
    """The longest run of largest values that fits a budget without parting equals."""

    admitted: int
    threshold: float
    """The least of them, or just below it if several tie there. If there are none, a number above every value."""


def threshold_of_sorted(rising: np.ndarray, budget: int) -> float:
    """The threshold that `cut_at` finds, for values that are in memory and in order. Negative ones are left out."""
    if budget >= len(rising) or (first_out := rising[-1 - budget]) < 0:
        return 0.0
    lowest = rising[rising.searchsorted(first_out, "right") :][:2]
    return math.inf if budget == 0 else _clear_of_ties(lowest.astype(np.float64), float(first_out))


def cut_at(sample: Sample, recipe: Recipe, budget: Callable[[int], int], share: float) -> Cut:
    """Cut the conformities of the labels that neither the floor nor the cap decides. About `share` will pass.

    `budget` takes the total size of the floors, which a full pass finds, and tells how many values may pass.
    """
    ranks = sample.ranks
    for low, high in _brackets(first_values(sample, recipe), share, sample.entries, ranks):
        candidates = Candidates(sample, recipe, low, high)
        count, above = ranks.sum(candidates.count), ranks.sum(candidates.above)
        allowed = budget(ranks.sum(candidates.in_floors))
        if low == 0 and above + count <= allowed:
            return Cut(above + count, 0.0)
        if allowed == 0:
            return Cut(0, math.inf)
        if not above <= allowed < above + count:
            continue
        first_out = _largest(candidates, allowed - above + 1, count, ranks)
        passed, lowest = 0, np.empty(0)
        for values in candidates:
            admitted = values[np.flatnonzero(values > first_out)]
            passed, lowest = passed + len(admitted), _two_least(np.concatenate([lowest, admitted]))
        if (passed := ranks.sum(passed)) or above == 0:
            return Cut(above + passed, _clear_of_ties(_two_least(ranks.concatenate([lowest])), first_out))
    raise AssertionError("the last bracket holds every value")


def _two_least(values: np.ndarray) -> np.ndarray:
    return np.partition(values, 1)[:2] if len(values) > 1 else values


def _clear_of_ties(lowest: np.ndarray, first_out: float) -> float:
    """The threshold for the two least values that pass. It stays as far from the next, or the size could overflow."""
    if len(lowest) == 0:
        return float(np.nextafter(np.float32(first_out), np.float32(math.inf)))
    least = float(lowest[0])
    is_tied = len(lowest) > 1 and lowest[1] == least and first_out < least * (1 - 2 * TIE_MARGIN) < math.inf
    return least * (1 - TIE_MARGIN) if is_tied else least


def _brackets(first: np.ndarray, share: float, entries: int, ranks: Ranks) -> Iterator[tuple[float, float]]:
    """Ever wider guesses at where the cut lies."""
    if (reach := MOST_GATHERED / entries / 3) < share / 4:  # too many will pass to hold them all
        low, high = (min(ranks.gather(_bound(first, share + side))) for side in (reach, -reach))
        yield low, high
    for margin in (1.5, 4, 32):
        yield min(ranks.gather(_bound(first, share * margin))), math.inf
    yield 0.0, math.inf


def _bound(first: np.ndarray, share: float) -> float:
    """A value that about `share` of the entries reach."""
    if len(first) == 0:
        return math.inf  # a rank with no rows must not lower the minimum over the ranks
    position = max(0, int(len(first) * (1 - share)) - 16)
    return max(0.0, float(np.partition(first, position)[position])) if share < 1 else 0.0


def _largest(candidates: Candidates, rank: int, count: int, ranks: Ranks) -> float:
    """The `rank`-th largest of `count` values. Non-negative floats sort as their bits do, digit by digit."""
    prefix, shift = 0, 63

    def with_prefix() -> Iterator[np.ndarray]:
        everything = (values.view(np.int64) for values in candidates)
        return everything if shift == 63 else (bits[bits >> shift == prefix] for bits in everything)

    while count > MOST_GATHERED and shift:
        width = min(DIGIT_BITS, shift)
        counts = np.zeros(2**width, dtype=np.int64)
        for bits in with_prefix():
            counts += np.bincount((bits >> (shift - width)) & (2**width - 1), minlength=2**width)
        counts = ranks.sum(counts)
        at_or_above = counts[::-1].cumsum()[::-1]
        digit = int(np.flatnonzero(at_or_above >= rank)[-1])
        count = int(counts[digit])
        rank -= int(at_or_above[digit]) - count
        prefix, shift = (prefix << width) | digit, shift - width
    if shift:
        last = ranks.concatenate(list(with_prefix()))
        last.partition(count - rank)
        prefix = last[count - rank]
    return float(np.int64(prefix).view(np.float64))
