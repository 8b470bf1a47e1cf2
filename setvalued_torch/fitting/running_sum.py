"""Where a running sum of weights first exceeds a limit, over more values than memory holds, and over all ranks."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from setvalued_torch.fitting.ranks import Ranks

MOST_HELD = 2**20
BIN_BITS = 16

Pairs = tuple[np.ndarray, np.ndarray]
"""Values, and a weight for each, which may be negative."""


class Weighted(NamedTuple):
    """This rank's values, which can be read many times. Every rank must call the same methods."""

    read: Callable[[], Iterable[Pairs]]
    ranks: Ranks
    most: int
    """All ranks together have at most so many values."""

    def first_excess(self, allowed: float) -> float | None:
        """The least value at which the weights of all values up to it, ties included, sum to more than `allowed`."""
        if self.most <= MOST_HELD:
            return _first_in_memory(self.read(), allowed, self.ranks)
        return self._first_between(0, 2**64 - 1, allowed)

    def least_from(self, lowest: float, count: int) -> tuple[np.ndarray, int]:
        """The `count` least of the values that reach `lowest`, in order, and how many reach it."""
        least, reaching = np.empty(0), 0
        for values, _ in self.read():
            kept = values[values >= np.float64(lowest)]
            least, reaching = np.concatenate([least, kept]), reaching + len(kept)
            least = np.partition(least, count)[:count] if len(least) > count else least
        return np.sort(self.ranks.concatenate([least]))[:count], self.ranks.sum(reaching)

    def _first_between(self, low: int, high: int, allowed: float) -> float | None:
        """Sort the keys from `low` to `high` into bins, and look closer at each bin in which the sum might exceed."""
        shift = max(0, (high - low).bit_length() - BIN_BITS)
        totals = np.zeros((3, 2**BIN_BITS))
        for keys, (_, weights) in self._between(low, high):
            bins = ((keys - np.uint64(low)) >> np.uint64(shift)).astype(np.int64)
            totals += [np.bincount(bins, each, 2**BIN_BITS) for each in (None, weights, weights.clip(min=0))]
        counts, sums, gains = self.ranks.sum(totals)
        counted, before, end = counts.cumsum(), sums.cumsum() - sums, 0
        for first in np.flatnonzero((counts > 0) & (before + (gains if shift else sums) > allowed)).tolist():
            if shift == 0:
                return _value_of(low + first)
            if first < end:
                continue
            end = max(first + 1, int(counted.searchsorted(counted[first] - counts[first] + MOST_HELD, "right")))
            edges, left = (low + (first << shift), min(high, low + (end << shift) - 1)), allowed - before[first]
            if counts[first] > MOST_HELD:
                found = self._first_between(*edges, left)
            else:
                found = _first_in_memory((pairs for _, pairs in self._between(*edges)), left, self.ranks)
            if found is not None:
                return found
        return None

    def _between(self, low: int, high: int) -> Iterator[tuple[np.ndarray, Pairs]]:
        for values, weights in self.read():
            keys = _keys_of(values)
            kept = np.flatnonzero((keys >= np.uint64(low)) & (keys <= np.uint64(high)))
            yield keys[kept], (values[kept], weights[kept])


def _first_in_memory(blocks: Iterable[Pairs], allowed: float, ranks: Ranks) -> float | None:
    own = list(blocks)
    values, weights = (ranks.concatenate([pairs[side] for pairs in own]) for side in (0, 1))
    order = values.argsort()
    values, sums = values[order], weights[order].cumsum(dtype=np.float64)
    is_last_of_tie = np.append(values[1:] != values[:-1], True)[: len(values)]
    excesses = np.flatnonzero((sums > allowed) & is_last_of_tie)
    return float(values[excesses[0]]) if len(excesses) else None


def _keys_of(values: np.ndarray) -> np.ndarray:
    """Unsigned integers in the order of the values, negative ones included."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.int64)  # The sum turns -0.0 into 0.0.
    return (bits ^ ((bits >> 63) | np.int64(-(2**63)))).view(np.uint64)


def _value_of(key: int) -> float:
    return float(np.uint64(key - 2**63 if key >= 2**63 else 2**64 - 1 - key).view(np.float64))
