"""Experiment 1: does the point-wise bound hold?

One label cannot show how likely a single set was to miss, so the error of each class stands in for that. Where many
people have labelled each example, its true error is known too: the share of their votes that its set leaves out.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.pointwise import PointwiseError
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.data import LEVELS, StudyData, distinct_bounds
from setvalued_torch.study.rule_flags import fit_messages

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
RAW, TEMPERED, WITH_OFFSET = "raw", "temperature", "temperature and offset"
PER_DIFFICULTY = "per difficulty"
_STEPS = 40


class ErrorQuantiles(NamedTuple):
    """The distribution of the errors of classes, or of single rows, at one bound."""

    variant: str
    bound: float
    q10: float
    q25: float
    q50: float
    q75: float
    q90: float
    mean: float
    share_above_bound: float


class PointwiseResult(NamedTuple):
    by_class: list[ErrorQuantiles]
    by_row: list[ErrorQuantiles]
    """The share of a row's votes that its set leaves out. Empty without votes."""
    class_excess: dict[str, np.ndarray]
    """For each variant and class, by how much the error exceeds the bound, on average over the bounds."""


class TrueError(NamedTuple):
    """A summary of the measured examples' true errors under one rule, at the study's error bound."""

    rule: str
    mean_size: float
    mean: float
    hardest_level_mean: float
    share_above_bound: float
    share_above_half: float


def pointwise_experiment(data: StudyData) -> PointwiseResult:
    # At a bound below the offset every set holds all labels, so the bounds run to twice the offset.
    largest = min(0.95, max(data.zoom, round(2 * (data.offset or 0), 3)))
    bounds = distinct_bounds(np.linspace(0, largest, _STEPS + 1)[1:])
    variants = {RAW: (data.raw.measuring, 0.0), TEMPERED: (data.tempered.measuring, 0.0)}
    if data.offset is not None:
        variants[WITH_OFFSET] = (data.tempered.measuring, data.offset)

    result, half = PointwiseResult([], [], {}), data.measuring
    for variant, (ranking, offset) in variants.items():
        class_errors = ranking.by_class(ranking.pointwise_sizes(bounds, offset)).error.numpy()
        result.by_class.extend(_error_quantiles(variant, bounds, class_errors))
        result.class_excess[variant] = (class_errors - bounds).clip(min=0).mean(1)
        if half.votes is not None:
            scores = data.scores(half, tempered=variant != RAW)
            masks = (_pointwise_sets(scores, half.from_logits, bound, offset) for bound in bounds)
            result.by_row.extend(_error_quantiles(variant, bounds, _votes_left_out(half.votes, masks)))
    if half.votes is not None:
        masks = (_per_difficulty_sets(data, bound) for bound in bounds)
        result.by_row.extend(_error_quantiles(PER_DIFFICULTY, bounds, _votes_left_out(half.votes, masks)))
    return result


def true_errors(data: StudyData) -> list[TrueError]:
    """The paper's point-wise rule beside the bound at each level of difficulty. Empty without votes."""
    half, bound = data.measuring, data.error
    if half.votes is None:
        return []
    sets_of = {
        sweeps.POINTWISE_ERROR: _pointwise_sets(data.scores(half, tempered=True), half.from_logits, bound),
        candidates.PER_DIFFICULTY: _per_difficulty_sets(data, bound),
        f"{candidates.PER_DIFFICULTY}, no empty sets": _per_difficulty_sets(data, bound, min_size=1),
    }
    sizes = np.column_stack([np.count_nonzero(sets.numpy(), axis=1) for sets in sets_of.values()])
    errors = _votes_left_out(half.votes, sets_of.values())
    columns = sizes, errors, errors[data.levels == data.levels.max()], errors > bound, errors > 0.5
    return [TrueError(*row) for row in zip(sets_of, *(column.mean(0).tolist() for column in columns), strict=True)]


def _error_quantiles(variant: str, bounds: list[float], errors: np.ndarray) -> list[ErrorQuantiles]:
    columns = [*np.quantile(errors, QUANTILES, axis=0), errors.mean(0), (errors > bounds).mean(0)]
    return [ErrorQuantiles(variant, *numbers) for numbers in np.column_stack([bounds, *columns]).tolist()]


def _pointwise_sets(scores: Tensor, from_logits: bool, error: float, offset: float = 0.0) -> Tensor:
    with fit_messages():  # Drop the warning about a bound below the offset: the figure starts there on purpose.
        return PointwiseError(error, offset, from_logits=from_logits)(scores)


def _per_difficulty_sets(data: StudyData, error: float, min_size: int = 0) -> Tensor:
    rule = AverageError(error, per_difficulty=LEVELS, min_size=min_size, from_logits=data.from_logits)
    with fit_messages():  # Drop the warning about too few rows: the comparison table gives it once.
        return rule.fit(data.fitting.scores, data.fitting.labels)(data.measuring.scores)


def _votes_left_out(votes: Tensor, masks: Iterable[Tensor]) -> np.ndarray:
    """The true error of each row, in a column for each mask of sets."""
    rows, classes = voted = votes.numpy().nonzero()
    counts = votes.numpy()[voted]
    left_out = [np.bincount(rows, counts * ~sets.numpy()[rows, classes]) for sets in masks]
    return np.column_stack(left_out) / np.bincount(rows, counts)[:, None]
