"""Exact order statistics of more probabilities than memory holds, over all ranks."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.fitting.pool import Pool
from setvalued_torch.kernels.blocks import CPU_BLOCK_ENTRIES
from setvalued_torch.kernels.paths import path_for

MOST_HELD = 2**22  # values that stay in memory between passes
MOST_GATHERED = 2**20  # values that the ranks exchange for the last step
DIGIT_BITS = 16

Blocks = Callable[[], Iterable[Tensor]]


class Survivors:
    """This rank's values from `low` to `high`, as arrays. Few are held; many are found again on each pass."""

    def __init__(self, blocks: Blocks, low: float, high: float = math.inf) -> None:
        self._blocks, self._low, self._high = blocks, low, high
        self.count = self.above = 0
        # One array, whose untouched pages cost nothing. Many small ones would fragment the heap between the blocks.
        self._held = np.empty(MOST_HELD)
        for values, above in self._find():
            if self.count + len(values) <= MOST_HELD:
                self._held[self.count : self.count + len(values)] = values
            self.count, self.above = self.count + len(values), self.above + above

    def __iter__(self) -> Iterator[np.ndarray]:
        if self.count > MOST_HELD:
            return (values.astype(np.float64) for values, _ in self._find())
        return iter(np.array_split(self._held[: self.count], 1 + self.count // CPU_BLOCK_ENTRIES))

    def _find(self) -> Iterator[tuple[np.ndarray, int]]:
        for block in self._blocks():
            values, above = path_for(block).values_within(block, self._low, self._high)
            yield np.abs(values.cpu().numpy()), above  # abs, since -0.0 has other bits than 0.0


def first_values(blocks: Blocks) -> np.ndarray:
    """About one block's worth of values from the start, flat. They guide a search, never its result."""
    parts, count = [np.empty(0, np.float32)], 0
    for block in blocks():
        parts.append(block.flatten()[: CPU_BLOCK_ENTRIES // 2].cpu().numpy())
        if (count := count + block.numel()) >= CPU_BLOCK_ENTRIES // 2:
            break
    return np.concatenate(parts)


class Cut(NamedTuple):
    """The longest run of largest values that fits a budget without parting equals."""

    admitted: int
    threshold: float
    """The least of them. If there are none, a number above every value."""


def cut_at(blocks: Blocks, budget: Callable[[], int], share: float, entries: int, pool: Pool) -> Cut:
    """Cut the non-negative values of `blocks`, of which `budget()` may pass: about `share` of all `entries`.

    The budget is asked for after a full pass, so that it can depend on what the pass saw.
    """
    for low, high in _brackets(first_values(blocks), share, entries, pool):
        survivors = Survivors(blocks, low, high)
        count, above, allowed = pool.sum(survivors.count), pool.sum(survivors.above), budget()
        if low == 0 and above + count <= allowed:
            return Cut(above + count, 0.0)
        if allowed == 0:
            return Cut(0, math.inf)
        if not above <= allowed < above + count:
            continue
        first_out = _largest(survivors, allowed - above + 1, count, pool)
        passed, least = 0, math.inf
        for values in survivors:
            admitted = values[np.flatnonzero(values > first_out)]
            passed, least = passed + len(admitted), min(least, admitted.min(initial=math.inf))
        if passed := pool.sum(passed):
            return Cut(above + passed, float(min(pool.gather(least))))
        if above == 0:
            return Cut(0, float(np.nextafter(np.float32(first_out), np.float32(math.inf))))
    raise AssertionError("the last bracket holds every value")


def _brackets(first: np.ndarray, share: float, entries: int, pool: Pool) -> Iterator[tuple[float, float]]:
    """Ever wider guesses at where the cut lies."""
    if (reach := MOST_GATHERED / entries / 3) < share / 4:  # too many will pass to hold them all
        low, high = (min(pool.gather(_bound(first, share + side))) for side in (reach, -reach))
        yield low, high
    for margin in (1.5, 4, 32):
        yield min(pool.gather(_bound(first, share * margin))), math.inf
    yield 0.0, math.inf


def _bound(first: np.ndarray, share: float) -> float:
    """A value that about `share` of the entries reach."""
    if len(first) == 0:
        return math.inf  # a rank with no rows has no opinion
    position = max(0, int(len(first) * (1 - share)) - 16)
    return max(0.0, float(np.partition(first, position)[position])) if share < 1 else 0.0


def _largest(survivors: Survivors, rank: int, count: int, pool: Pool) -> float:
    """The `rank`-th largest of `count` values. Non-negative floats sort as their bits do, digit by digit."""
    prefix, shift = 0, 63

    def with_prefix() -> Iterator[np.ndarray]:
        everything = (values.view(np.int64) for values in survivors)
        return everything if shift == 63 else (bits[bits >> shift == prefix] for bits in everything)

    while count > MOST_GATHERED and shift:
        width = min(DIGIT_BITS, shift)
        counts = np.zeros(2**width, dtype=np.int64)
        for bits in with_prefix():
            counts += np.bincount((bits >> (shift - width)) & (2**width - 1), minlength=2**width)
        counts = pool.sum(counts)
        at_or_above = counts[::-1].cumsum()[::-1]
        digit = int(np.flatnonzero(at_or_above >= rank)[-1])
        count = int(counts[digit])
        rank -= int(at_or_above[digit]) - count
        prefix, shift = (prefix << width) | digit, shift - width
    if shift:
        prefix = np.partition(pool.concatenate(list(with_prefix())), count - rank)[count - rank]
    return float(np.int64(prefix).view(np.float64))
