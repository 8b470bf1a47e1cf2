"""Experiments 3 to 6: what each formulation pays in error for size, overall and class by class."""

import math
from typing import NamedTuple

import numpy as np

from setvalued_torch.evaluation.ranking import log_spaced_sizes
from setvalued_torch.rules.average import FBeta
from setvalued_torch.study import sweeps
from setvalued_torch.study.candidates import (
    COUNTED_SIZE,
    NO_BOUND,
    VECTOR_SCALED,
    Candidate,
    ScoreScaling,
    unswept_error_rules,
)
from setvalued_torch.study.comparison import ComparisonRow, measure
from setvalued_torch.study.data import StudyData, distinct_bounds
from setvalued_torch.study.sweeps import Sweep, SweepPoint

F_BETA = "F-beta"
_BETAS = (0.5, 1.0, 2.0, 4.0, 8.0)
_STEPS = 40


class ClassPoint(NamedTuple):
    rule: str
    bound: float
    class_index: int
    class_name: str
    rows: int
    error: float
    mean_size: float


def error_by_size_bound(data: StudyData) -> list[SweepPoint]:
    largest = min(data.n_classes, max(10, 4 * math.ceil(data.size)))
    ks = np.unique(np.linspace(1, largest, _STEPS).round().astype(int)).tolist()
    sizes = distinct_bounds([*ks, *np.geomspace(0.5, ks[-1], _STEPS).round(2), *np.linspace(1, 1.2, 11)])
    return sweeps.top_k(data, ks).points() + sweeps.average_size(data, sizes).points()


def size_by_error_bound(data: StudyData) -> list[SweepPoint]:
    errors = distinct_bounds([*np.linspace(0, 1, _STEPS + 1)[1:-1], *np.linspace(0, data.zoom, _STEPS + 1)[1:]])
    return sweeps.pointwise_error(data, errors).points() + sweeps.average_error(data, errors).points()


def plane_curves(data: StudyData) -> list[SweepPoint]:
    sizes = distinct_bounds([*np.geomspace(0.5, data.n_classes, _STEPS).round(2), *np.linspace(0.9, 1.2, 16)])
    errors = distinct_bounds(
        float(f"{error:.2g}") for error in np.geomspace(min(data.zoom, data.error) / 20, 0.9, _STEPS)
    )
    cap, floor = data.max_size, data.max_pointwise_error
    return [
        *sweeps.top_k(data, log_spaced_sizes(data.n_classes)).points(),
        *sweeps.pointwise_error(data, errors).points(),
        *sweeps.average_size(data, sizes).points(),
        *sweeps.average_error(data, errors).points(),
        *sweeps.average_size(data, distinct_bounds(min(size, cap) for size in sizes), cap=cap).points(),
        *sweeps.average_error(data, errors, floor=floor).points(),
        *sweeps.average_error(data, errors, cap=cap).points(),
        *sweeps.average_size(data, sizes, floor=floor).points(),
    ]


def plane_marks(data: StudyData, table: list[ComparisonRow]) -> list[SweepPoint]:
    """Points for the rules that have no sweep, fitted at a few bounds each. Those in `table` are not fitted again."""
    points = []
    for beta in _BETAS:
        rule = FBeta(beta, from_logits=data.from_logits)
        result = measure(data, Candidate(NO_BOUND, F_BETA, rule, ScoreScaling.TEMPERATURE)).evaluation
        points.append(SweepPoint(F_BETA, beta, result.error, result.mean_size))
    row_of = {row.rule: row for row in table}
    for error in sorted({data.error, *_error_bounds(data)}):
        for candidate in unswept_error_rules(data, error):
            reached = row_of[candidate.name] if error == data.error else measure(data, candidate).evaluation
            points.append(SweepPoint(candidate.name, error, reached.error, reached.mean_size))
    for name, bound in ((VECTOR_SCALED, data.error), (COUNTED_SIZE, data.size)):
        if name in row_of:
            points.append(SweepPoint(name, bound, row_of[name].error, row_of[name].mean_size))
    return points


def class_tradeoffs(data: StudyData, class_names: list[str] | None) -> list[ClassPoint]:
    middle = max(2, math.ceil(data.size))
    ks = sorted({min(k, data.n_classes) for k in (middle // 2, middle, 2 * middle)})
    errors = _error_bounds(data)
    four = (
        sweeps.top_k(data, ks),
        sweeps.average_size(data, ks),
        sweeps.pointwise_error(data, errors),
        sweeps.average_error(data, errors),
    )
    names = class_names or [""] * data.n_classes
    return [point for sweep in four for point in _class_points(sweep, names)]


def _error_bounds(data: StudyData) -> list[float]:
    return distinct_bounds([data.zoom / 4, data.zoom / 2, data.zoom])


def _class_points(sweep: Sweep, names: list[str]) -> list[ClassPoint]:
    counts, totals = sweep.ranking.class_counts(), sweep.ranking.by_class(sweep.sizes)
    errors, sizes = totals.error.T.tolist(), totals.mean_size.T.tolist()
    return [
        ClassPoint(sweep.rule, bound, index, names[index], int(counts[index]), error, size)
        for bound, class_errors, class_sizes in zip(sweep.bounds, errors, sizes, strict=True)
        for index, error, size in zip(np.flatnonzero(counts).tolist(), class_errors, class_sizes, strict=True)
    ]
