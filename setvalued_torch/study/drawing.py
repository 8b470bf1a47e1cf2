"""Draw the study's figures. Each is made from the very rows that its CSV file holds."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from setvalued_torch.evaluation.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    plain_ticks,
    round_ticks,
)
from setvalued_torch.evaluation.drawing import LINE_STYLES, LabelledCurve, LineStyle, draw_labelled_curves
from setvalued_torch.evaluation.ranking import Curve
from setvalued_torch.study import candidates, pointwise, sample_size, sweeps
from setvalued_torch.study.findings import Setup
from setvalued_torch.study.pointwise import ErrorQuantiles
from setvalued_torch.study.sample_size import SampleSizeResult
from setvalued_torch.study.sweeps import SweepPoint
from setvalued_torch.study.tradeoffs import F_BETA, ClassPoint

# Rules that trace nearly one curve differ in width, so that neither hides the other.
_LINE_STYLES = {
    **LINE_STYLES,
    sweeps.AVERAGE_SIZE: LineStyle(SKY, width=3.5),
    sweeps.AVERAGE_ERROR: LineStyle(BLUE),
    sweeps.HYBRID_SIZE: LineStyle(ORANGE, "--"),
    sweeps.HYBRID_ERROR: LineStyle(PURPLE, "--"),
    sweeps.CAPPED_ERROR: LineStyle(RED, ":"),
    sweeps.FLOORED_SIZE: LineStyle("black", ":"),
    F_BETA: LineStyle("black", "", "*"),
    "APS": LineStyle(RED, "", "s"),
    "RAPS": LineStyle(ORANGE, "", "^"),
    "average error, per class": LineStyle(BLUE, "", "o", hollow=True),
    "APS, per class": LineStyle(RED, "", "s", hollow=True),
    "RAPS, per class": LineStyle(ORANGE, "", "^", hollow=True),
    candidates.PER_DIFFICULTY: LineStyle(GREEN, "", "D", hollow=True),
    candidates.PER_STRATUM: LineStyle("black", "", "v", hollow=True),
    candidates.OVER_GROUPS: LineStyle(GREEN, "", "P"),
    candidates.COUNTED_ERROR: LineStyle(PURPLE, "", "o"),
    candidates.COUNTED_SIZE: LineStyle(PURPLE, "", "p"),
    candidates.VECTOR_SCALED: LineStyle(BLUE, "", "X"),
}
_HISTOGRAM_BINS = 20


def draw_error_quantiles(
    figure: Figure, quantiles: Sequence[ErrorQuantiles], quantity: str, offset: float | None
) -> None:
    variants = _grouped(quantiles, "variant")
    figure.set_size_inches(3.4 * len(variants) + 0.6, 3.9)
    panels = figure.subplots(1, len(variants), sharey=True)
    for axes, (variant, rows) in zip(panels, variants.items(), strict=True):
        bound, q10, q25, q50, q75, q90, mean = _columns(rows, "bound", "q10", "q25", "q50", "q75", "q90", "mean")
        axes.fill_between(bound, q10, q90, color=BLUE, alpha=0.15, linewidth=0, label="10 to 90 %")
        axes.fill_between(bound, q25, q75, color=BLUE, alpha=0.3, linewidth=0, label="25 to 75 %")
        axes.plot(bound, q50, color=BLUE, label="median")
        axes.plot(bound, mean, ":", color="black", label="mean")
        axes.plot([0, bound[-1]], [0, bound[-1]], "--", color=RED, linewidth=1.2, label="the bound")
        title = f"{variant} {offset:.3g}" if variant == pointwise.WITH_OFFSET else variant
        axes.set(title=title, xlabel="error bound ε", xlim=(0, bound[-1]))
        axes.xaxis.set_major_locator(round_ticks())
    if pointwise.PER_DIFFICULTY in variants:
        # Fit the axis to the paper's rules. This rule's empty sets have an error of 1, which would flatten the others.
        papers = [max(row.q90, row.mean, row.bound) for row in quantiles if row.variant != pointwise.PER_DIFFICULTY]
        panels[0].set_ylim(0, min(1, 1.5 * max(papers)))
    panels[0].set_ylabel(quantity)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def draw_sample_size(figure: Figure, reached: Sequence[SampleSizeResult], setup: Setup) -> None:
    figure.set_size_inches(10, 6)
    panels = figure.subplots(2, 2, sharex=True)
    colors = {sample_size.SIZE: BLUE, sample_size.PLUGIN: ORANGE, sample_size.MARGINAL: BLUE}
    for rule, rows in _grouped(reached, "rule").items():
        for axes, quantity in zip(panels[:, int(rule != sample_size.SIZE)], ("error", "size"), strict=True):
            count, mean, std = _columns(rows, "rows", f"{quantity}_mean", f"{quantity}_std")
            axes.plot(count, mean, "o-", color=colors[rule], markersize=3, label=rule.rpartition(", ")[2])
            most = 1 if quantity == "error" else setup.classes
            low, high = (mean - std).clip(min=0), (mean + std).clip(max=most)
            axes.fill_between(count, low, high, color=colors[rule], alpha=0.2, linewidth=0)
            axes.set_ylabel("error reached" if quantity == "error" else "mean size reached")
    for axes, bound in ((panels[1, 0], setup.size), (panels[0, 1], setup.error)):
        axes.axhline(bound, color=RED, linestyle="--", linewidth=1.2, label="the bound")
        axes.legend()
    for axes in panels[0]:
        axes.set_ylim(bottom=0)
    panels[0, 0].set_title(f"average size {setup.size:g}")
    panels[0, 1].set_title(f"average error {setup.error:g}")
    for axes in panels[1]:
        axes.set(xscale="log", xlabel="calibration rows")
        plain_ticks(axes.xaxis)


def draw_error_by_size_bound(figure: Figure, points: Sequence[SweepPoint]) -> None:
    figure.set_size_inches(10, 3.9)
    linear, logarithmic = figure.subplots(1, 2)
    curves = _grouped(points, "rule")
    for rule, rows in curves.items():
        bound, error = _columns(rows, "bound", "error")
        style, color = ("steps-post", GREY) if rule == sweeps.TOP_K else ("default", BLUE)
        for axes in (linear, logarithmic):
            axes.plot(bound, error, drawstyle=style, color=color, label=rule)
    for axes, title in ((linear, "linear scale"), (logarithmic, "logarithmic scale")):
        axes.set(title=title, xlabel="size bound", ylabel="error", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if top1_error := curves[sweeps.TOP_K][0].error:  # Below one label a set, the error soars and hides the rest.
        linear.set_ylim(0, min(1, 1.5 * top1_error))
    if any(point.error for point in points):
        logarithmic.set_yscale("log", nonpositive="mask")
        plain_ticks(logarithmic.yaxis)
    linear.legend()


def draw_size_by_error_bound(figure: Figure, points: Sequence[SweepPoint], zoom: float) -> None:
    figure.set_size_inches(10, 3.9)
    whole, zoomed = figure.subplots(1, 2)
    for axes, title, end in ((whole, "whole", 1), (zoomed, f"zoomed to {zoom:g}", zoom)):
        for rule, rows in _grouped((point for point in points if point.bound <= end), "rule").items():
            label = f"{rule}, with temperature" if rule == sweeps.POINTWISE_ERROR else rule
            axes.plot(*_columns(rows, "bound", "mean_size"), color=_LINE_STYLES[rule].color, label=label)
        axes.set_yscale("log", nonpositive="mask")
        axes.set(title=title, xlabel="error bound", ylabel="mean size", xlim=(0, end))
        axes.xaxis.set_major_locator(round_ticks())
        plain_ticks(axes.yaxis)
    whole.legend()


def draw_plane(figure: Figure, points: Sequence[SweepPoint], setup: Setup) -> None:
    figure.set_size_inches(10, 6.6)
    cap, floor = f" (k = {setup.hybrid_max_size})", f" (ε = {setup.hybrid_max_pointwise_error:g})"
    second_bounds = {
        sweeps.HYBRID_SIZE: cap,
        sweeps.CAPPED_ERROR: cap,
        sweeps.HYBRID_ERROR: floor,
        sweeps.FLOORED_SIZE: floor,
    }
    curves = _grouped(points, "rule")
    labelled = [
        LabelledCurve(
            rule + second_bounds.get(rule, ""), Curve(*_columns(rows, "error", "mean_size")), _LINE_STYLES[rule]
        )
        for rule, rows in curves.items()
    ]
    largest_error = max(setup.zoom, setup.error, curves[sweeps.TOP_K][0].error, curves[F_BETA][0].error)
    _label_betas(draw_labelled_curves(figure, labelled, largest_error), curves[F_BETA])


def _label_betas(axes: Axes, points: list[SweepPoint]) -> None:
    """Write β under each F-beta marker, unless the text would overlap the previous one."""
    room, last = np.sqrt(axes.get_xlim()[1]) / 20, np.inf
    for point in points:
        if np.sqrt(last) - np.sqrt(point.error) > room and point.mean_size > 0:
            position, last = (point.error, point.mean_size), point.error
            axes.annotate(f"β = {point.bound:g}", position, (0, -15), textcoords="offset points", ha="center", size=8)


def draw_class_histograms(figure: Figure, points: Sequence[ClassPoint]) -> None:
    error, size = _columns(points, "error", "mean_size")
    smallest = min(0.5, max(0.1, size.min()))  # A logarithmic axis has no place for a class of empty sets.
    size_edges = np.geomspace(smallest / 1.05, max(2, size.max()) * 1.05, _HISTOGRAM_BINS + 1)
    error_edges = np.linspace(0, error.max() or 1, _HISTOGRAM_BINS + 1)

    def histogram(rows: list[ClassPoint]) -> np.ndarray:
        errors, sizes = _columns(rows, "error", "mean_size")
        return np.histogram2d(errors, sizes.clip(min=smallest), (error_edges, size_edges))[0]

    counts = {
        rule: {bound: histogram(rows) for bound, rows in _grouped(of_rule, "bound").items()}
        for rule, of_rule in _grouped(points, "rule").items()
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


def _grouped(rows: Iterable[Any], field: str) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for row in rows:
        groups[getattr(row, field)].append(row)
    return groups


def _columns(rows: Sequence[Any], *fields: str) -> list[np.ndarray]:
    return [np.array([getattr(row, field) for row in rows]) for field in fields]
