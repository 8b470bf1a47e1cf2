"""The paper's figure 8: error against size, class by class."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import RED, plain_ticks
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import StudyData, means_by
from setvalued_torch.study.drawing import columns, grouped
from setvalued_torch.study.experiment import (
    UNDECIDED,
    Claim,
    Experiment,
    verdict,
)
from setvalued_torch.study.sweeps import Sweep

_BINS = 20


class ClassPoint(NamedTuple):
    rule: str
    bound: float
    class_index: int
    class_name: str
    rows: int
    error: float
    mean_size: float


def run(data: StudyData) -> Experiment:
    middle = max(2, math.ceil(data.size))
    ks = sorted({min(k, data.n_classes) for k in (middle // 2, middle, 2 * middle)})
    four = (
        sweeps.top_k(data, ks),
        sweeps.average_size(data, ks),
        sweeps.pointwise_error(data, data.zoomed_errors),
        sweeps.average_error(data, data.zoomed_errors),
    )
    return Experiment(
        "Error and size, class by class",
        "How many classes reach each error and mean size, on one colour scale. The dashed line is the bound.",
        [point for sweep in four for point in _class_points(data, sweep)],
        _draw,
        figure=8,
        claims=_claims(data),
    )


def _class_points(data: StudyData, sweep: Sweep) -> list[ClassPoint]:
    counts, names = data.rows_of_class, data.fitting.class_names or [""] * data.n_classes
    errors, sizes = (means_by(data.labels, values).T.tolist() for values in (sweep.misses, sweep.sizes))
    return [
        ClassPoint(sweep.rule, bound, index, names[index], int(counts[index]), error, size)
        for bound, class_errors, class_sizes in zip(sweep.bounds, errors, sizes, strict=True)
        for index, error, size in zip(np.flatnonzero(counts).tolist(), class_errors, class_sizes, strict=True)
    ]


def _claims(data: StudyData) -> list[Claim]:
    larger = "Classes with more errors get larger sets."
    wider = "Sizes spread more under point-wise error than under average error."
    if too_few := data.too_few_per_class(data.error):
        return [Claim(claim, UNDECIDED, too_few) for claim in (larger, wider)]
    pointwise, average = sweeps.pointwise_error(data, [data.error]), sweeps.average_error(data, [data.error])
    errors, sizes, pointwise_sizes = (
        data.chance.means_by(data.labels, values[:, 0]) for values in (average.misses, average.sizes, pointwise.sizes)
    )
    spread, pointwise_spread = np.nanstd(sizes, axis=1), np.nanstd(pointwise_sizes, axis=1)
    covariance = np.nanmean((errors - np.nanmean(errors, axis=1, keepdims=True)) * sizes, axis=1)
    correlation = covariance[0] / (errors[0].std() * spread[0] or math.inf)
    return [
        Claim(
            larger,
            verdict(data.chance.signs(covariance)),
            f"Under an average error of {data.error:g}, the classes' errors and mean sizes have a correlation of "
            f"{correlation:z.2f}.",
        ),
        Claim(
            wider,
            verdict(data.chance.signs(pointwise_spread - spread)),
            f"At a bound of {data.error:g}, the classes' mean sizes have a standard deviation of "
            f"{pointwise_spread[0]:,.2f} under point-wise error, and of {spread[0]:,.2f} under average error.",
        ),
    ]


def _draw(figure: Figure, points: Sequence[ClassPoint]) -> None:
    error, size = columns(points, "error", "mean_size")
    smallest = max(0.1, min(1, size.min()))  # A logarithmic axis has no place for a class of empty sets.
    largest = max(10 * smallest, size.max())  # A shorter axis would have no tick at 1.
    step = (largest / smallest) ** (1 / _BINS)
    error_edges = np.linspace(0, max(error.max(), points[-1].bound), _BINS + 1)
    rules = grouped(points, "rule")
    figure.set_size_inches(11, 7.6)
    panels = figure.subplots(3, len(rules), sharex=True, sharey=True)
    scale, most = LogNorm(1, 10), 10
    for column, (rule, of_rule) in zip(panels.T, rules.items(), strict=True):
        by_bound, bounds_size = grouped(of_rule, "bound"), rule in (sweeps.TOP_K, sweeps.AVERAGE_SIZE)
        for axes, (bound, rows) in zip(column, by_bound.items(), strict=False):
            # A cell is centred on the size bound, or else on 1, since many classes have exactly that size.
            size_edges = (bound if bounds_size else 1) * step ** (np.arange(-_BINS - 1, _BINS + 2) + 0.5)
            errors, sizes = columns(rows, "error", "mean_size")
            cells = np.histogram2d(errors, sizes.clip(min=smallest), (error_edges, size_edges))[0]
            mesh = axes.pcolormesh(size_edges, error_edges, np.ma.masked_equal(cells, 0), norm=scale)
            most = max(most, cells.max())
            (axes.axvline if bounds_size else axes.axhline)(bound, color=RED, linestyle="--", linewidth=1)
            axes.set(title=f"top-{bound}" if rule == sweeps.TOP_K else f"{rule} {bound:g}", xscale="log")
        for axes in column[len(by_bound) :]:
            axes.set_axis_off()
    scale.vmax = most
    panels[0, 0].set(xlim=(smallest / step, largest * step), ylim=(0, 1.05 * error_edges[-1]))
    plain_ticks(panels[0, 0].xaxis)
    figure.supxlabel("mean size of a class's sets", fontsize="medium")
    figure.supylabel("error of a class", fontsize="medium")
    plain_ticks(figure.colorbar(mesh, ax=panels, label="classes", shrink=0.6).ax.yaxis)
