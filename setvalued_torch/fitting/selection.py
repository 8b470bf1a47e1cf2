"""Exact order statistics of more probabilities than memory holds, over all ranks."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.fitting.pool import Pool
from setvalued_torch.kernels.blocks import CPU_BLOCK_ENTRIES
from setvalued_torch.kernels.sets import path_for

MOST_HELD = 2**22  # values that stay in memory between passes
MOST_GATHERED = 2**20  # values that the ranks exchange for the last step
DIGIT_BITS = 16

Blocks = Callable[[], Iterable[Tensor]]


class Survivors:
    """This rank's values that reach a bound, as arrays. Few are held; many are found again on each pass."""

    def __init__(self, blocks: Blocks, bound: float) -> None:
        self._blocks, self._bound = blocks, bound
        self.count = 0
        self._held: list[np.ndarray] = []
        for values in self._find():
            self.count += len(values)
            if self.count <= MOST_HELD:
                self._held.append(values)
            else:
                self._held.clear()

    def __iter__(self) -> Iterator[np.ndarray]:
        parts = self._held if self.count <= MOST_HELD else self._find()
        return (np.abs(values, dtype=np.float64) for values in parts)  # abs, since -0.0 has other bits

    def _find(self) -> Iterator[np.ndarray]:
        return (path_for(block).values_at_least(block, self._bound).cpu().numpy() for block in self._blocks())


def first_values(blocks: Blocks) -> np.ndarray:
    """About one block's worth of values from the start, flat. They guide a search, never its result."""
    parts, count = [np.empty(0, np.float32)], 0
    for block in blocks():
        parts.append(block.flatten()[: CPU_BLOCK_ENTRIES * 2].cpu().numpy())
        if (count := count + block.numel()) >= CPU_BLOCK_ENTRIES // 2:
            break
    return np.concatenate(parts)


class Cut(NamedTuple):
    """The longest run of largest values that fits a budget without parting equals."""

    admitted: int
    threshold: float
    """The least of them. If there are none, a number above every value."""


def cut_at(blocks: Blocks, budget: Callable[[], int], share: float, pool: Pool) -> Cut:
    """Cut the non-negative values of `blocks`, of which `budget()` may pass: about `share` of all entries.

    The budget is asked for after a full pass, so that it can depend on what the pass saw.
    """
    first = first_values(blocks)
    for margin in (2, 16, math.inf):
        bound = max(0.0, min(pool.gather(_guess_bound(first, share * margin))))
        survivors = Survivors(blocks, bound)
        count, allowed = pool.sum(survivors.count), budget()
        if count > allowed:
            break
        if bound == 0:
            return Cut(count, 0.0)
    if allowed == 0:
        return Cut(0, math.inf)

    first_out = _largest(survivors, allowed + 1, count, pool)
    passed, least = 0, math.inf
    for values in survivors:
        above = values[values > first_out]
        passed, least = passed + len(above), min(least, above.min(initial=math.inf))
    passed, least = pool.sum(passed), min(pool.gather(least))
    return Cut(passed, float(least if passed else np.nextafter(np.float32(first_out), np.float32(2))))


def _guess_bound(first: np.ndarray, share: float) -> float:
    if len(first) == 0:
        return math.inf  # a rank with no rows has no opinion
    if share >= 1:
        return 0.0
    position = max(0, int(len(first) * (1 - share)) - 16)
    return float(np.partition(first, position)[position])


def _largest(survivors: Survivors, rank: int, count: int, pool: Pool) -> float:
    """The `rank`-th largest of `count` values. Non-negative floats sort as their bits do, digit by digit."""
    prefix, shift = 0, 63

    def with_prefix() -> Iterator[np.ndarray]:
        return (bits[bits >> shift == prefix] for bits in (values.view(np.int64) for values in survivors))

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
