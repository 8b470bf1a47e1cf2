"""The paper's formulations at many bounds at once, fitted on one half and measured on the other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.ranking import POINTWISE_ERROR, TOP_K, Ranking
from setvalued_torch.fitting.selection import threshold_of_sorted
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.blocks import block_indices
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import contested_conformity, label_conformity
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.study.data import Split, StudyData

AVERAGE_SIZE, AVERAGE_ERROR = "average size", "average error"
HYBRID_SIZE, HYBRID_ERROR = "hybrid size", "hybrid error"
CAPPED_ERROR, FLOORED_SIZE = "average error + point-wise size", "average size + point-wise error"


class SweepPoint(NamedTuple):
    """What a rule reaches on the measuring half. `bound` is its size, its error or its β."""

    rule: str
    bound: float
    error: float
    mean_size: float


class Sweep(NamedTuple):
    """Whether each measured set misses its label, and its size, with a column for each bound that can be met."""

    rule: str
    bounds: Sequence[float]
    misses: np.ndarray
    sizes: np.ndarray

    def points(self) -> list[SweepPoint]:
        reached = zip(self.bounds, self.misses.mean(0).tolist(), self.sizes.mean(0).tolist(), strict=True)
        return [SweepPoint(self.rule, *numbers) for numbers in reached]


def top_k(data: StudyData, ks: Sequence[int]) -> Sweep:
    sizes = np.broadcast_to(ks, (len(data.labels), len(ks)))
    return Sweep(TOP_K, ks, data.stacked(lambda split: split.raw.ranks)[:, None] > sizes, sizes)


def pointwise_error(data: StudyData, errors: Sequence[float], offset: float = 0.0, tempered: bool = True) -> Sweep:
    rankings = [split.tempered if tempered else split.raw for split in data.splits]
    return _sweep(POINTWISE_ERROR, errors, rankings, [ranking.pointwise_sizes(errors, offset) for ranking in rankings])


def average_size(data: StudyData, sizes: Sequence[float], cap: int | None = None, floor: float | None = None) -> Sweep:
    """`AverageSize(size, max_size=cap, max_pointwise_error=floor)` for each size that the floors allow."""
    recipe = Recipe(data.from_logits, pointwise_error=floor, max_size=cap)

    def thresholds_of(split: Split) -> dict[float, float]:
        scores = _fitting_scores(split, recipe)
        values, in_floors = np.empty_like(scores.numpy()), 0
        for rows in block_indices(scores):
            contested, settled = contested_conformity(scores[rows], recipe)
            values[rows], in_floors = contested.numpy(), in_floors + settled
        (rising := values.reshape(-1)).sort()
        budgets = {size: math.floor(len(scores) * as_typed(size)) - in_floors for size in sizes}
        return {size: threshold_of_sorted(rising, budget) for size, budget in budgets.items() if budget >= 0}

    rule = HYBRID_SIZE if cap else FLOORED_SIZE if floor else AVERAGE_SIZE
    return _threshold_sweep(data, rule, [thresholds_of(split) for split in data.splits], recipe)


def average_error(
    data: StudyData, errors: Sequence[float], cap: int | None = None, floor: float | None = None
) -> Sweep:
    """`AverageError` with the paper's plugin threshold, for each error that the cap allows."""
    recipe = Recipe(data.from_logits, pointwise_error=floor, max_size=cap)

    def thresholds_of(split: Split) -> dict[float, float]:
        conformity = fitting_conformity(split, recipe)
        thresholds = {error: error_threshold(conformity, error, "plugin") for error in errors}
        return {error: threshold for error, threshold in thresholds.items() if threshold > -math.inf}

    rule = CAPPED_ERROR if cap else HYBRID_ERROR if floor else AVERAGE_ERROR
    return _threshold_sweep(data, rule, [thresholds_of(split) for split in data.splits], recipe)


def fitting_conformity(split: Split, recipe: Recipe) -> np.ndarray:
    """The conformity of each true label of the fitting half."""
    return label_conformity(_fitting_scores(split, recipe), split.fitting.labels, recipe).numpy()


def error_threshold(conformity: np.ndarray, error: float, guarantee: str) -> float:
    """The threshold that `AverageError` fits; -inf where the rows are too few, or a cap is too tight."""
    return Guarantee(guarantee, error, delta=0.05).threshold(conformity)


def _fitting_scores(split: Split, recipe: Recipe) -> Tensor:
    """A point-wise floor trusts the probabilities, so a rule that has one gets the scores after the temperature."""
    return split.scores(split.fitting, tempered=recipe.pointwise_error is not None)


def _threshold_sweep(data: StudyData, rule: str, thresholds: list[dict[float, float]], recipe: Recipe) -> Sweep:
    """`thresholds` has those of each split, by bound. A bound that some split cannot meet is left out."""
    bounds = [bound for bound in thresholds[0] if all(bound in of_split for of_split in thresholds)]
    floor = recipe.pointwise_error
    rankings, sizes = [split.raw if floor is None else split.tempered for split in data.splits], []
    for ranking, threshold_at in zip(rankings, thresholds, strict=True):
        floors = None if floor is None else ranking.pointwise_sizes([floor])
        sizes.append(ranking.threshold_sizes([threshold_at[bound] for bound in bounds], floors, recipe.max_size))
    return _sweep(rule, bounds, rankings, sizes)


def _sweep(rule: str, bounds: Sequence[float], rankings: list[Ranking], sizes: list[np.ndarray]) -> Sweep:
    return Sweep(rule, bounds, np.concatenate(list(map(Ranking.misses, rankings, sizes))), np.concatenate(sizes))
