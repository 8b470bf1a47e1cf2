"""Sorting and selecting within the rows of a NumPy matrix. Only values move, never indices."""

import platform
from pathlib import Path

import numpy as np
import torch


def _is_amd() -> bool:
    try:
        with Path("/proc/cpuinfo").open() as info:
            return "AuthenticAMD" in info.read(200)
    except OSError:
        return "AuthenticAMD" in platform.processor()


# With AVX-512, NumPy sorts this many floats by a network alone. Longer rows need a partition, which is so slow
# on AMD's Zen 4 that merging short sorts wins there. The results are the same.
LONGEST_NETWORK = 512 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 0
LONGEST_MERGED = 2 * LONGEST_NETWORK if LONGEST_NETWORK and _is_amd() else 0
FEW_ENTRIES = 2**13  # below this, the number of calls costs more than their work


def best_values(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest values of each row, in ascending order. A row with NaN comes out in no order."""
    width = values.shape[1]
    half = (width + 1) // 2
    if width <= LONGEST_NETWORK:
        return np.sort(values)[:, -count:]
    if values.size < FEW_ENTRIES or width > LONGEST_MERGED:
        best = values.copy()
        if count < half:
            best.partition(-count)
            best = best[:, -count:]
        best.sort()
        return best[:, -count:]

    # Of a rising and a falling run, the pairwise maxima are the upper half and the minima the lower.
    rising, falling = np.sort(values[:, :half]), -values[:, half:]
    falling.sort()
    falling *= -1  # a reversed view would not be vectorised
    if count < half:
        return np.sort(np.maximum(rising[:, -count:], falling[:, :count]))
    unpaired = 2 * half - width
    merged = np.empty(values.shape, values.dtype)
    merged[:, :unpaired] = rising[:, :unpaired]
    np.minimum(rising[:, unpaired:], falling, out=merged[:, unpaired:half])
    np.maximum(rising[:, unpaired:], falling, out=merged[:, half:])
    merged[:, :half].sort()
    merged[:, half:].sort()
    return merged[:, -count:]


def largest(values: np.ndarray, size: int) -> np.ndarray:
    """A mask of each row's `size` largest values, the lower index first among equals."""
    found = _candidates(values, size) if values.size >= FEW_ENTRIES else None
    if found is None:
        return first_ranks(values, best_values(values, size)[:, :1], size)
    sets = np.zeros(values.shape, bool)
    sets.put(found, True)
    rows = found // values.shape[1]
    crowded = np.bincount(rows)[rows] > size
    found, rows = found[crowded], rows[crowded]
    order = np.lexsort((found, -values.take(found), rows))
    found, rows = found[order], rows[order]
    sets.put(found[np.arange(len(rows)) - rows.searchsorted(rows) >= size], False)
    return sets


def _candidates(values: np.ndarray, size: int) -> np.ndarray | None:
    """The flat places of each row's `size` largest values and of a few more, or None if they are not few.

    A group is every so-manyth column. The `size`-th largest of the groups' maxima is a bound from below, and a
    close one, since the best values mostly fall in different groups.
    """
    width, groups = values.shape[1], 128 if values.shape[1] < 8192 else 512
    if width < 3 * groups or 4 * size > groups:
        return None
    whole, rest = torch.from_numpy(values).tensor_split([width - width % groups], 1)
    maxima = whole.unflatten(1, (-1, groups)).amax(1)
    maxima[:, : rest.shape[1]].clamp_(min=rest)
    bound = best_values(maxima.numpy(), size)[:, 0]
    promising = np.flatnonzero(maxima.numpy() >= bound[:, None])
    if len(promising) > 2 * size * len(values):
        return None
    rows = promising // groups
    places = np.arange(0, width, groups)[:, None] + (promising + rows * (width - groups))
    reached = values.take(places, mode="clip") >= bound[rows]
    reached[-1] &= places[-1] < (rows + 1) * width
    return places.take(np.flatnonzero(reached))


def reaching(values: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    """`values >= cutoff`, for a column of cutoffs."""
    if values.size < FEW_ENTRIES or values.shape[1] < 256:
        return values >= cutoff
    with np.errstate():  # which puts the buffer's size back
        np.setbufsize(256)  # given room for several rows, NumPy spends most of its time copying the cutoffs
        return values >= cutoff


def first_ranks(values: np.ndarray, cutoff: np.ndarray, size: int | np.ndarray) -> np.ndarray:
    """Everything that reaches the cutoff, less its last equals where they make a set too large."""
    sets = reaching(values, cutoff)
    if len(sets) == 1 and np.count_nonzero(sets) == size:
        return sets
    excess = row_counts(sets) - size
    (rows,) = (excess > 0).nonzero()
    if rows.size:
        row, column = np.divmod(np.flatnonzero(values[rows] == cutoff[rows]), values.shape[1])
        place_from_end = np.bincount(row).cumsum()[row] - np.arange(row.size)
        dropped = place_from_end <= excess[rows][row]
        sets[rows[row[dropped]], column[dropped]] = False
    return sets


def row_counts(mask: np.ndarray) -> np.ndarray:
    narrowest = np.uint16 if mask.shape[1] < 2**16 else np.uint32
    return np.add.reduce(mask.view(np.uint8), 1, narrowest).astype(np.int64)
