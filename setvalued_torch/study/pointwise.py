"""Experiment 1: does the point-wise bound hold?"""

from typing import NamedTuple

import numpy as np

from setvalued_torch.study.trial import Trial, grid
from setvalued_torch.study.votes import per_difficulty_sets, pointwise_sets, votes_left_out

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
RAW, TEMPERED, WITH_OFFSET = "raw", "temperature", "temperature and offset"
PER_DIFFICULTY = "per difficulty"
_STEPS = 40


class Spread(NamedTuple):
    """How the errors of classes, or of single rows, lie at one bound."""

    variant: str
    bound: float
    q10: float
    q25: float
    q50: float
    q75: float
    q90: float
    mean: float
    share_above_bound: float


class Pointwise(NamedTuple):
    by_class: list[Spread]
    by_row: list[Spread]
    """The share of a row's votes that its set leaves out. Empty without votes."""
    class_excess: dict[str, np.ndarray]
    """For each variant and class, by how much the error exceeds the bound, on average over the bounds."""


def pointwise_experiment(trial: Trial) -> Pointwise:
    # Below the offset every set is full, so the bounds go well past it.
    largest = min(0.95, max(trial.zoom, round(2 * (trial.offset or 0), 3)))
    bounds = grid(np.linspace(0, largest, _STEPS + 1)[1:])
    variants = {RAW: (trial.raw.measuring, 0.0), TEMPERED: (trial.tempered.measuring, 0.0)}
    if trial.offset is not None:
        variants[WITH_OFFSET] = (trial.tempered.measuring, trial.offset)

    result, half = Pointwise([], [], {}), trial.measuring
    for variant, (ranking, offset) in variants.items():
        class_errors = ranking.by_class(ranking.pointwise_sizes(bounds, offset)).error.numpy()
        result.by_class.extend(_spreads(variant, bounds, class_errors))
        result.class_excess[variant] = (class_errors - bounds).clip(min=0).mean(1)
        if half.votes is not None:
            scores = trial.scores(half, tempered=variant != RAW)
            masks = (pointwise_sets(scores, half.from_logits, bound, offset) for bound in bounds)
            result.by_row.extend(_spreads(variant, bounds, votes_left_out(half.votes, masks)))
    if half.votes is not None:
        masks = (per_difficulty_sets(trial, bound) for bound in bounds)
        result.by_row.extend(_spreads(PER_DIFFICULTY, bounds, votes_left_out(half.votes, masks)))
    return result


def _spreads(variant: str, bounds: list[float], errors: np.ndarray) -> list[Spread]:
    columns = [*np.quantile(errors, QUANTILES, axis=0), errors.mean(0), (errors > bounds).mean(0)]
    return [Spread(variant, *numbers) for numbers in np.column_stack([bounds, *columns]).tolist()]
