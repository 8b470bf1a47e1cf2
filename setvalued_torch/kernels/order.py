"""Sorting and selecting within the rows of a NumPy matrix. Only values move, never indices."""

import numpy as np
import torch

# With AVX-512, NumPy sorts this many floats by a network alone. Longer rows need a partition, which on some
# processors costs five times as much.
LONGEST_NETWORK = 512 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 0
FEW_ENTRIES = 2**13  # below this, the number of calls costs more than their work


def sort_rows(values: np.ndarray) -> np.ndarray:
    """Each row in ascending order. A row with NaN comes out in no order."""
    half = (values.shape[1] + 1) // 2
    if values.size < FEW_ENTRIES or not half <= LONGEST_NETWORK < values.shape[1]:
        return np.sort(values)
    # Of a rising and a falling run, the pairwise minima are the lower half and the maxima the upper.
    rising, falling = np.sort(values[:, :half]), np.sort(values[:, half:])[:, ::-1]
    unpaired = half - falling.shape[1]
    merged = np.empty(values.shape, values.dtype)
    merged[:, :unpaired] = rising[:, :unpaired]
    np.minimum(rising[:, unpaired:], falling, out=merged[:, unpaired:half])
    np.maximum(rising[:, unpaired:], falling, out=merged[:, half:])
    merged[:, :half].sort()
    merged[:, half:].sort()
    return merged


def largest(values: np.ndarray, size: int) -> np.ndarray:
    """A mask of each row's `size` largest values, the lower index first among equals."""
    groups = 128 if values.shape[1] < 8192 else 512
    if values.size < FEW_ENTRIES or values.shape[1] < 3 * groups or 8 * size > groups:
        return first_ranks(values, _nth_largest(values, size), size)
    # The best values mostly fall in different groups, and then the groups' maxima give the exact cutoff.
    cutoff = _nth_largest(_group_maxima(values, groups), size)
    sets = values >= cutoff
    rows = np.flatnonzero(row_counts(sets) > size)
    crowded, cutoff = values[rows], cutoff[rows]
    too_low = row_counts(crowded > cutoff) >= size
    cutoff[too_low] = _nth_largest(crowded[too_low], size)
    sets[rows] = first_ranks(crowded, cutoff, size)
    return sets


def first_ranks(values: np.ndarray, cutoff: np.ndarray, size: int | np.ndarray) -> np.ndarray:
    """Everything that reaches the cutoff, less its last equals where they make a set too large."""
    sets = values >= cutoff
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


def _nth_largest(values: np.ndarray, rank: int) -> np.ndarray:
    position = values.shape[1] - rank
    is_short = values.shape[1] <= 2 * LONGEST_NETWORK and values.size >= FEW_ENTRIES
    return (sort_rows(values) if is_short else np.partition(values, position))[:, position, None]


def _group_maxima(values: np.ndarray, groups: int) -> np.ndarray:
    """A group is every `groups`-th column, so that neighbouring classes, which are often alike, part."""
    rest = values.shape[1] % groups
    maxima = torch.from_numpy(values[:, rest:]).unflatten(1, (-1, groups)).amax(1).numpy()
    np.maximum(maxima[:, :rest], values[:, :rest], out=maxima[:, :rest])
    return maxima
