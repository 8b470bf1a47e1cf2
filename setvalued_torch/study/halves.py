"""Split the rows of a score file into a half to fit on and a half to measure on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.score_file import IGNORE_INDEX, ScoreFile

_LEAST_ROWS = 10


@dataclass(frozen=True)
class Half:
    scores: Tensor
    labels: Tensor
    votes: Tensor | None
    from_logits: bool

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def n_classes(self) -> int:
        return self.scores.shape[1]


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

    def half(positions: np.ndarray) -> Half:
        rows = torch.from_numpy(labelled[positions])
        votes = None if file.votes is None else file.votes[rows]
        return Half(file.scores[rows], labels[rows], votes, file.from_logits)

    return half(first), half(second)
