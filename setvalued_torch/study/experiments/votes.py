"""The point-wise bound again, where many people have labelled each example.

An example's true error is then known: it is the share of their votes that its set leaves out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.pointwise import PointwiseError
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.data import LEVELS, RAW, Split, StudyData
from setvalued_torch.study.experiment import (
    Experiment,
)
from setvalued_torch.study.experiments import pointwise
from setvalued_torch.study.rule_flags import fit_messages

_PER_DIFFICULTY = "per difficulty"


class TrueError(NamedTuple):
    """A summary of the measured examples' true errors under one rule, at the study's error bound."""

    rule: str
    mean_size: float
    mean: float
    hardest_level_mean: float
    share_above_bound: float
    share_above_half: float


def run(data: StudyData) -> Experiment:
    return Experiment(
        "Does it hold for single examples?",
        "An example's true error is the share of its votes that its set leaves out. "
        "These are quantiles over examples. The last panel is the rule with a threshold for each level of "
        "difficulty, which bounds each level's mean error, not that of single ones. The others are the paper's.",
        [] if data.measuring.votes is None else _quantiles(data),
        partial(_draw, offset=data.offset),
    )


def true_errors(data: StudyData) -> list[TrueError]:
    """The paper's point-wise rule beside the bound at each level of difficulty. Empty without votes."""
    if data.measuring.votes is None:
        return []
    sets_of: dict[str, Callable[[Split, float], Tensor]] = {
        sweeps.POINTWISE_ERROR: _pointwise_sets,
        candidates.PER_DIFFICULTY: _per_difficulty_sets,
        f"{candidates.PER_DIFFICULTY}, no empty sets": partial(_per_difficulty_sets, min_size=1),
    }
    rows = []
    for rule, sets in sets_of.items():
        errors, sizes = _errors_and_sizes(data, sets, data.error)
        figures = sizes, errors, errors[data.levels == data.levels.max()], errors > data.error, errors > 0.5
        rows.append(TrueError(rule, *(float(values.mean()) for values in figures)))
    return rows


def _quantiles(data: StudyData) -> list[pointwise.ErrorQuantiles]:
    sets_of: dict[str, Callable[[Split, float], Tensor]] = {
        variant: partial(_pointwise_sets, offset=offset, tempered=variant != RAW)
        for variant, offset in pointwise.offsets(data).items()
    }
    bounds, quantiles = pointwise.error_bounds(data), []
    for variant, sets in (sets_of | {_PER_DIFFICULTY: _per_difficulty_sets}).items():
        errors = np.column_stack([_errors_and_sizes(data, sets, bound)[0] for bound in bounds])
        quantiles += pointwise.error_quantiles(variant, bounds, errors)
    return quantiles


def _pointwise_sets(split: Split, error: float, offset: float = 0.0, tempered: bool = True) -> Tensor:
    return PointwiseError(error, offset, from_logits=split.from_logits)(split.scores(split.measuring, tempered))


def _per_difficulty_sets(split: Split, error: float, min_size: int = 0) -> Tensor:
    rule = AverageError(error, per_difficulty=LEVELS, min_size=min_size, from_logits=split.from_logits)
    return rule.fit(split.fitting.scores, split.fitting.labels)(split.measuring.scores)


def _errors_and_sizes(data: StudyData, sets_at: Callable[[Split, float], Tensor], bound: float) -> np.ndarray:
    def of_split(split: Split) -> np.ndarray:
        sets, votes = sets_at(split, bound).numpy(), np.asarray(split.measuring.votes)
        return np.column_stack([(votes * ~sets).sum(1, float) / votes.sum(1, float), sets.sum(1)])

    # Drop the warnings: the figure starts below the offset on purpose, and the comparison table tells of too few rows.
    with fit_messages():
        return data.stacked(of_split).T


def _draw(figure: Figure, quantiles: Sequence[pointwise.ErrorQuantiles], offset: float | None) -> None:
    pointwise.draw_error_quantiles(figure, quantiles, "true error of an example", offset)
    # Fit the axis to the paper's rules. The last rule's empty sets have an error of 1, which would flatten the others.
    papers = [max(row.q90, row.mean, row.bound) for row in quantiles if row.variant != _PER_DIFFICULTY]
    figure.axes[0].set_ylim(0, min(1, 1.5 * max(papers)))
