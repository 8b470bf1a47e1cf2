"""The paper's formulations at many bounds at once, fitted on one half and measured on the other."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from setvalued_torch.checks.arguments import as_typed
from setvalued_torch.evaluation.error_size import POINTWISE_ERROR, TOP_K
from setvalued_torch.evaluation.ranking import Ranking
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.study.trial import Rankings, Trial

AVERAGE_SIZE, AVERAGE_ERROR = "average size", "average error"
HYBRID_SIZE, HYBRID_ERROR = "hybrid size", "hybrid error"
CAPPED_ERROR, FLOORED_SIZE = "average error + point-wise size", "average size + point-wise error"


class Point(NamedTuple):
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

    def points(self) -> list[Point]:
        reached = zip(self.bounds, self.misses().mean(0).tolist(), self.sizes.mean(0).tolist(), strict=True)
        return [Point(self.rule, *numbers) for numbers in reached]


def top_k(trial: Trial, ks: Sequence[int]) -> Sweep:
    return Sweep(TOP_K, ks, trial.raw.measuring, trial.raw.measuring.top_k_sizes(ks))


def pointwise_error(trial: Trial, errors: Sequence[float]) -> Sweep:
    return Sweep(POINTWISE_ERROR, errors, trial.tempered.measuring, trial.tempered.measuring.pointwise_sizes(errors))


def average_size(trial: Trial, sizes: Sequence[float], cap: int | None = None, floor: float | None = None) -> Sweep:
    """`AverageSize(size, max_size=cap, max_pointwise_error=floor)` for each size that the floors allow."""
    (fitting, measuring), fitting_floor, measuring_floor = _with_floors(trial, floor)
    if fitting_floor is not None:
        sizes = [size for size in sizes if fitting.n_rows * as_typed(size) >= int(fitting_floor.sum())]
    thresholds = fitting.size_thresholds(sizes, fitting_floor, cap)
    rule = HYBRID_SIZE if cap else FLOORED_SIZE if floor else AVERAGE_SIZE
    return Sweep(rule, sizes, measuring, measuring.threshold_sizes(thresholds, measuring_floor, cap))


def average_error(trial: Trial, errors: Sequence[float], cap: int | None = None, floor: float | None = None) -> Sweep:
    """`AverageError` with the paper's plugin threshold, for each error that the cap allows."""
    (fitting, measuring), fitting_floor, measuring_floor = _with_floors(trial, floor)
    conformity = fitting.conformity(fitting_floor, cap)
    thresholds = [error_threshold(conformity, error, "plugin") for error in errors]
    feasible = [threshold > -math.inf for threshold in thresholds]
    sizes = measuring.threshold_sizes(list(compress(thresholds, feasible)), measuring_floor, cap)
    rule = CAPPED_ERROR if cap else HYBRID_ERROR if floor else AVERAGE_ERROR
    return Sweep(rule, list(compress(errors, feasible)), measuring, sizes)


def error_threshold(conformity: np.ndarray, error: float, guarantee: str) -> float:
    """The threshold that `AverageError` fits; -inf where the rows are too few, or a cap is too tight."""
    return Guarantee(guarantee, error, delta=0.05).quantile(conformity)


def _with_floors(trial: Trial, floor: float | None) -> tuple[Rankings, np.ndarray | None, np.ndarray | None]:
    if floor is None:
        return trial.raw, None, None
    fitting, measuring = trial.tempered
    return trial.tempered, fitting.pointwise_sizes([floor]), measuring.pointwise_sizes([floor])
