"""Split a score file's rows into a half to fit on and a half to measure on: once, or often if the rows are few."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.study.settings import LEAST_ROWS

MOST_SPLITS = 20
_ENOUGH_MISSES = 200  # A count of 200 varies by 7 % of itself.
_MOST_ROWS, _MOST_SCORES = 60_000, 20_000_000  # over all splits, so that a large file is split once


@dataclass(frozen=True)
class Half:
    scores: Tensor
    labels: Tensor
    votes: Tensor | None
    from_logits: bool
    rows: np.ndarray
    """Each row's place in the file."""
    strata: Tensor | None = None
    groups: np.ndarray | None = None
    n_strata: int | None = None
    """The number of strata in the whole file."""
    class_counts: Tensor | None = None
    """The rows of each class in the network's training set."""
    class_names: list[str] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def n_classes(self) -> int:
        return self.scores.shape[1]

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else len(np.unique(self.groups))


def split_rows(groups: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Deal whole groups, in a random order, to the first half until it has about half of the rows."""
    _, group_of_row, group_sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = generator.permutation(len(group_sizes))
    midpoints = group_sizes[order].cumsum() - group_sizes[order] / 2
    in_first = np.isin(group_of_row, order[midpoints < len(groups) / 2])
    return np.flatnonzero(in_first), np.flatnonzero(~in_first)


def count_splits(rows: int, classes: int, error: float) -> int:
    """How many splits it takes to see enough misses at this error. More than one come in pairs.

    >>> count_splits(500, 1000, 0.05), count_splits(10_000, 100, 0.05), count_splits(50_000, 1000, 0.001)
    (16, 1, 1)
    """
    wanted = math.ceil(_ENOUGH_MISSES / max(1, error * rows / 2))
    affordable = min(MOST_SPLITS, _MOST_ROWS // rows, _MOST_SCORES // (rows * classes))
    return 1 if min(wanted, affordable) < 2 else 2 * min(math.ceil(wanted / 2), affordable // 2)


def labelled_rows(file: ScoreFile) -> np.ndarray:
    return np.flatnonzero(file.require_labels("The study").numpy() != IGNORE_INDEX)


def split_halves(file: ScoreFile, seed: int, count: int = 1) -> list[tuple[Half, Half]]:
    """The half to fit on and the half to measure on, `count` times. Rows labelled −100 are in neither.

    Every second split swaps the halves of the one before. Luck then cancels, and each row is measured equally often.
    """
    labels, labelled = file.require_labels("The study"), labelled_rows(file)
    n_strata = None if file.strata is None else len(file.stratum_names or range(int(file.strata.max()) + 1))

    def half(rows: np.ndarray) -> Half:
        votes, strata = (None if part is None else part[rows] for part in (file.votes, file.strata))
        groups = None if file.groups is None else file.groups[rows]
        whole_file = n_strata, file.class_counts, file.class_names
        return Half(file.scores[rows], labels[rows], votes, file.from_logits, rows, strata, groups, *whole_file)

    generator, halves = np.random.default_rng(seed), []
    for _ in range(math.ceil(count / 2)):
        dealt = split_rows(labelled if file.groups is None else file.groups[labelled], generator)
        if min(map(len, dealt)) >= LEAST_ROWS:
            first, second = (half(labelled[positions]) for positions in dealt)
            halves += [(first, second), (second, first)]
    if not halves:
        raise ValueError(
            f"{file.path} splits into {len(dealt[0])} and {len(dealt[1])} labelled rows; the study needs at "
            f"least {LEAST_ROWS} in each half, so give more rows{'' if file.groups is None else ' or groups'}."
        )
    return halves[:count]
