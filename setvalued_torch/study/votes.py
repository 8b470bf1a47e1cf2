"""Each example's true error, where many people have labelled it: the share of their votes that its set leaves out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.pointwise import PointwiseError
from setvalued_torch.study import sweeps
from setvalued_torch.study.candidates import PER_DIFFICULTY
from setvalued_torch.study.cautions import fit_messages
from setvalued_torch.study.trial import LEVELS, Trial


class TrueError(NamedTuple):
    """How the true errors of the measured examples lie under one rule, at the study's error bound."""

    rule: str
    mean_size: float
    mean: float
    hardest_level_mean: float
    share_above_bound: float
    share_above_half: float


def true_errors(trial: Trial) -> list[TrueError]:
    """The paper's point-wise rule beside the bound at each level of difficulty. Empty without votes."""
    half, bound = trial.measuring, trial.error
    if half.votes is None:
        return []
    sets_of = {
        sweeps.POINTWISE_ERROR: pointwise_sets(trial.scores(half, tempered=True), half.from_logits, bound),
        PER_DIFFICULTY: per_difficulty_sets(trial, bound),
        f"{PER_DIFFICULTY}, no empty sets": per_difficulty_sets(trial, bound, min_size=1),
    }
    sizes = np.column_stack([np.count_nonzero(sets.numpy(), axis=1) for sets in sets_of.values()])
    errors = votes_left_out(half.votes, sets_of.values())
    columns = sizes, errors, errors[trial.levels == trial.levels.max()], errors > bound, errors > 0.5
    return [TrueError(*row) for row in zip(sets_of, *(column.mean(0).tolist() for column in columns), strict=True)]


def pointwise_sets(scores: Tensor, from_logits: bool, error: float, offset: float = 0.0) -> Tensor:
    with fit_messages():  # The figure starts at bounds below the offset, on purpose.
        return PointwiseError(error, offset, from_logits=from_logits)(scores)


def per_difficulty_sets(trial: Trial, error: float, min_size: int = 0) -> Tensor:
    rule = AverageError(error, per_difficulty=LEVELS, min_size=min_size, from_logits=trial.from_logits)
    with fit_messages():  # The table says so, once, if the rows are too few.
        return rule.fit(trial.fitting.scores, trial.fitting.labels)(trial.measuring.scores)


def votes_left_out(votes: Tensor, masks: Iterable[Tensor]) -> np.ndarray:
    """The true error of each row, in a column for each mask of sets."""
    rows, classes = voted = votes.numpy().nonzero()
    counts = votes.numpy()[voted]
    left_out = [np.bincount(rows, counts * ~sets.numpy()[rows, classes]) for sets in masks]
    return np.column_stack(left_out) / np.bincount(rows, counts)[:, None]
