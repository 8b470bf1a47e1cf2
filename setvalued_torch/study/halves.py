"""Split the rows of a score file into a half to fit on and a half to measure on."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from setvalued_torch.files.score_file import IGNORE_INDEX, ScoreFile

_LEAST_ROWS = 10


@dataclass(frozen=True)
class Half:
    scores: Tensor
    labels: Tensor
    votes: Tensor | None
    from_logits: bool
    strata: Tensor | None = None
    groups: np.ndarray | None = None
    n_strata: int | None = None
    """This and `class_counts`, which are those of the training set, are the same in both halves."""
    class_counts: Tensor | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def n_classes(self) -> int:
        return self.scores.shape[1]

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else len(np.unique(self.groups))


def split_rows(groups: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal whole groups, in a seeded order, to the first half until it has about half of the rows."""
    _, group_of_row, group_sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(group_sizes))
    midpoints = group_sizes[order].cumsum() - group_sizes[order] / 2
    in_first = np.isin(group_of_row, order[midpoints < len(groups) / 2])
    return np.flatnonzero(in_first), np.flatnonzero(~in_first)


def split_halves(file: ScoreFile, seed: int) -> tuple[Half, Half]:
    """The half to fit on and the half to measure on. Rows labelled −100 are in neither."""
    labels = file.require_labels("The study")
    labelled = np.flatnonzero(labels.numpy() != IGNORE_INDEX)
    first, second = split_rows(labelled if file.groups is None else file.groups[labelled], seed)
    if min(len(first), len(second)) < _LEAST_ROWS:
        raise ValueError(
            f"{file.path} splits into {len(first)} and {len(second)} labelled rows; the study needs at "
            f"least {_LEAST_ROWS} in each half, so give more rows{'' if file.groups is None else ' or groups'}."
        )

    n_strata = None if file.strata is None else len(file.stratum_names or range(int(file.strata.max()) + 1))

    def half(positions: np.ndarray) -> Half:
        rows = labelled[positions]
        votes, strata = (None if part is None else part[rows] for part in (file.votes, file.strata))
        groups = None if file.groups is None else file.groups[rows]
        whole_file = n_strata, file.class_counts
        return Half(file.scores[rows], labels[rows], votes, file.from_logits, strata, groups, *whole_file)

    return half(first), half(second)
