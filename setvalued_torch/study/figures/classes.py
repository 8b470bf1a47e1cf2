"""The figure of error and size, class by class."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import RED, plain_ticks
from setvalued_torch.study import sweeps
from setvalued_torch.study.figures.rows import columns, grouped
from setvalued_torch.study.tradeoffs import ClassPoint

_HISTOGRAM_BINS = 20


def draw_class_histograms(figure: Figure, points: Sequence[ClassPoint]) -> None:
    error, size = columns(points, "error", "mean_size")
    smallest = min(0.5, max(0.1, size.min()))  # A logarithmic axis has no place for a class of empty sets.
    size_edges = np.geomspace(smallest / 1.05, max(2, size.max()) * 1.05, _HISTOGRAM_BINS + 1)
    error_edges = np.linspace(0, error.max() or 1, _HISTOGRAM_BINS + 1)

    def histogram(rows: list[ClassPoint]) -> np.ndarray:
        errors, sizes = columns(rows, "error", "mean_size")
        return np.histogram2d(errors, sizes.clip(min=smallest), (error_edges, size_edges))[0]

    counts = {
        rule: {bound: histogram(rows) for bound, rows in grouped(of_rule, "bound").items()}
        for rule, of_rule in grouped(points, "rule").items()
    }
    scale = LogNorm(1, max(2, *(cells.max() for by_bound in counts.values() for cells in by_bound.values())))
    figure.set_size_inches(11, 7.6)
    panels = figure.subplots(max(map(len, counts.values())), len(counts), sharex=True, sharey=True)
    for column, (rule, by_bound) in zip(panels.T, counts.items(), strict=True):
        for axes, (bound, cells) in zip(column, by_bound.items(), strict=False):
            mesh = axes.pcolormesh(size_edges, error_edges, np.ma.masked_equal(cells, 0), norm=scale)
            mark = axes.axvline if rule in (sweeps.TOP_K, sweeps.AVERAGE_SIZE) else axes.axhline
            mark(bound, color=RED, linestyle="--", linewidth=1)
            axes.set(title=f"top-{bound}" if rule == sweeps.TOP_K else f"{rule} {bound:g}", xscale="log")
        for axes in column[len(by_bound) :]:
            axes.set_axis_off()
    plain_ticks(panels[0, 0].xaxis)
    figure.supxlabel("mean size of a class's sets", fontsize="medium")
    figure.supylabel("error of a class", fontsize="medium")
    plain_ticks(figure.colorbar(mesh, ax=panels, label="classes", shrink=0.6).ax.yaxis)
