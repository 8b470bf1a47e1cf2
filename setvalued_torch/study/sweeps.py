"""The paper's formulations at many bounds at once, fitted on one half and measured on the other."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.ranking import POINTWISE_ERROR, TOP_K, Ranking
from setvalued_torch.fitting.selection import cut_in_memory
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.blocks import map_blocks
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import contested_conformity, label_conformity
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.study.data import StudyData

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
    """The size of every measured set at each of the bounds that can be met."""

    rule: str
    bounds: Sequence[float]
    ranking: Ranking
    sizes: np.ndarray

    def misses(self) -> np.ndarray:
        return self.ranking.misses(self.sizes)

    def points(self) -> list[SweepPoint]:
        reached = zip(self.bounds, self.misses().mean(0).tolist(), self.sizes.mean(0).tolist(), strict=True)
        return [SweepPoint(self.rule, *numbers) for numbers in reached]


def top_k(data: StudyData, ks: Sequence[int]) -> Sweep:
    return Sweep(TOP_K, ks, data.raw.measuring, data.raw.measuring.top_k_sizes(ks))


def pointwise_error(data: StudyData, errors: Sequence[float]) -> Sweep:
    return Sweep(POINTWISE_ERROR, errors, data.tempered.measuring, data.tempered.measuring.pointwise_sizes(errors))


def average_size(data: StudyData, sizes: Sequence[float], cap: int | None = None, floor: float | None = None) -> Sweep:
    """`AverageSize(size, max_size=cap, max_pointwise_error=floor)` for each size that the floors allow."""
    scores, recipe = _fitting_scores(data, cap, floor)
    contested, floors = zip(*map_blocks(lambda rows: contested_conformity(scores[rows], recipe), scores), strict=True)
    budgets = {size: math.floor(len(scores) * as_typed(size)) - sum(floors) for size in sizes}
    by_budget = _size_thresholds(contested, {budget for budget in budgets.values() if budget >= 0})
    thresholds = {size: by_budget[budget] for size, budget in budgets.items() if budget >= 0}
    return _sweep(data, HYBRID_SIZE if cap else FLOORED_SIZE if floor else AVERAGE_SIZE, thresholds, recipe)


def average_error(
    data: StudyData, errors: Sequence[float], cap: int | None = None, floor: float | None = None
) -> Sweep:
    """`AverageError` with the paper's plugin threshold, for each error that the cap allows."""
    (scores, recipe), labels = _fitting_scores(data, cap, floor), data.fitting.labels
    conformity = np.concatenate(map_blocks(lambda rows: label_conformity(scores[rows], labels[rows], recipe), scores))
    thresholds = {error: error_threshold(conformity, error, "plugin") for error in errors}
    feasible = {error: threshold for error, threshold in thresholds.items() if threshold > -math.inf}
    return _sweep(data, CAPPED_ERROR if cap else HYBRID_ERROR if floor else AVERAGE_ERROR, feasible, recipe)


def error_threshold(conformity: np.ndarray, error: float, guarantee: str) -> float:
    """The threshold that `AverageError` fits; -inf where the rows are too few, or a cap is too tight."""
    return Guarantee(guarantee, error, delta=0.05).threshold(conformity)


def _size_thresholds(contested: Sequence[Tensor], budgets: Iterable[int]) -> dict[int, float]:
    """The threshold that admits each budget of labels.

    The budgets are taken from the largest down, so that each search can skip the values below the last threshold.
    """
    thresholds, cut = {}, None
    for budget in sorted(budgets, reverse=True):
        if cut is None or budget < max(1, cut.admitted):
            entries = max(1, sum(block.numel() for block in contested))
            cut = cut_in_memory(contested, budget)
            if 2 * cut.admitted < entries:
                contested = [block[block >= cut.threshold] for block in contested]
        thresholds[budget] = cut.threshold
    return thresholds


def _fitting_scores(data: StudyData, cap: int | None, floor: float | None) -> tuple[Tensor, Recipe]:
    """A point-wise floor trusts the probabilities, so a rule that has one gets the scores after the temperature."""
    recipe = Recipe(data.from_logits, pointwise_error=floor, max_size=cap)
    return data.scores(data.fitting, tempered=floor is not None), recipe


def _sweep(data: StudyData, rule: str, threshold_at: dict[float, float], recipe: Recipe) -> Sweep:
    floor = recipe.pointwise_error
    ranking = (data.raw if floor is None else data.tempered).measuring
    floors = None if floor is None else ranking.pointwise_sizes([floor])
    sizes = ranking.threshold_sizes(list(threshold_at.values()), floors, recipe.max_size)
    return Sweep(rule, list(threshold_at), ranking, sizes)
