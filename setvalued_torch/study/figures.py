"""Draw the study's figures. Each is made from the very rows that its CSV file holds."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from setvalued_torch.study import pointwise, sample_size, sweeps
from setvalued_torch.study.classifier_quality import ReliabilityBin
from setvalued_torch.study.findings import Setup
from setvalued_torch.study.pointwise import Spread
from setvalued_torch.study.sample_size import Reached
from setvalued_torch.study.sweeps import Point
from setvalued_torch.study.tradeoffs import F_BETA, ClassPoint

STYLE = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Text stays text, as publishers ask.
    "savefig.dpi": 130,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555"
_HISTOGRAM_BINS = 20


class Look(NamedTuple):
    color: str
    line: str = "-"
    marker: str = ""
    width: float = 1.6
    hollow: bool = False


# Rules that trace nearly one curve differ in width, so that neither hides the other.
_LOOKS = {
    sweeps.TOP_K: Look(GREY, marker="."),
    sweeps.POINTWISE_ERROR: Look(GREEN),
    sweeps.AVERAGE_SIZE: Look(SKY, width=3.5),
    sweeps.AVERAGE_ERROR: Look(BLUE),
    sweeps.HYBRID_SIZE: Look(ORANGE, "--"),
    sweeps.HYBRID_ERROR: Look(PURPLE, "--"),
    sweeps.CAPPED_ERROR: Look(RED, ":"),
    sweeps.FLOORED_SIZE: Look("black", ":"),
    F_BETA: Look("black", "", "*"),
    "APS": Look(RED, "", "s"),
    "RAPS": Look(ORANGE, "", "^"),
    "average error, per class": Look(BLUE, "", "o", hollow=True),
    "APS, per class": Look(RED, "", "s", hollow=True),
    "RAPS, per class": Look(ORANGE, "", "^", hollow=True),
}


def draw_reliability(bins: Sequence[ReliabilityBin]) -> Figure:
    figure = _figure(9, 3.6)
    curve, counts = figure.subplots(1, 2)
    curve.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, label="perfect")
    for (variant, rows), color in zip(_grouped(bins, "variant").items(), (ORANGE, BLUE), strict=True):
        curve.plot(*_columns(rows, "confidence", "accuracy"), "o-", color=color, markersize=4, label=variant)
        low, high, count = _columns(rows, "low", "high", "rows")
        counts.bar(
            low + (high - low) * (0.3 if variant == pointwise.RAW else 0.7), count, 0.4 * (high - low), color=color
        )
    curve.set(xlabel="probability of the best label", ylabel="accuracy")
    counts.set(xlabel="probability of the best label", ylabel="rows", xlim=(0, 1), yscale="log", ylim=(0.7, None))
    _plain_ticks(counts.yaxis)
    curve.legend()
    return figure


def draw_spreads(spreads: Sequence[Spread], quantity: str, offset: float | None) -> Figure:
    variants = _grouped(spreads, "variant")
    figure = _figure(3.4 * len(variants) + 0.6, 3.9)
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
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    panels[0].set_ylabel(quantity)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def draw_sample_size(reached: Sequence[Reached], setup: Setup) -> Figure:
    figure = _figure(10, 6)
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
        _plain_ticks(axes.xaxis)
    return figure


def draw_error_by_size_bound(points: Sequence[Point]) -> Figure:
    figure = _figure(10, 3.9)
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
        _plain_ticks(logarithmic.yaxis)
    linear.legend()
    return figure


def draw_size_by_error_bound(points: Sequence[Point], zoom: float) -> Figure:
    figure = _figure(10, 3.9)
    whole, zoomed = figure.subplots(1, 2)
    for axes, title, end in ((whole, "whole", 1), (zoomed, f"zoomed to {zoom:g}", zoom)):
        for rule, rows in _grouped((point for point in points if point.bound <= end), "rule").items():
            label = f"{rule}, with temperature" if rule == sweeps.POINTWISE_ERROR else rule
            axes.plot(*_columns(rows, "bound", "mean_size"), color=_LOOKS[rule].color, label=label)
        axes.set_yscale("log", nonpositive="mask")
        axes.set(title=title, xlabel="error bound", ylabel="mean size", xlim=(0, end))
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        _plain_ticks(axes.yaxis)
    whole.legend()
    return figure


def draw_plane(points: Sequence[Point], setup: Setup) -> Figure:
    figure = _figure(10, 6.6)
    axes = figure.subplots()
    cap, floor = f" (k = {setup.hybrid_max_size})", f" (ε = {setup.hybrid_max_pointwise_error:g})"
    seconds = {
        sweeps.HYBRID_SIZE: cap,
        sweeps.CAPPED_ERROR: cap,
        sweeps.HYBRID_ERROR: floor,
        sweeps.FLOORED_SIZE: floor,
    }
    curves = _grouped(points, "rule")
    for rule, rows in curves.items():
        color, line, marker, width, hollow = _LOOKS[rule]
        axes.plot(
            *_columns(rows, "error", "mean_size"),
            color=color,
            linestyle=line,
            linewidth=width,
            marker=marker,
            markersize=10 if rule == F_BETA else 7,
            markerfacecolor="none" if hollow else color,
            label=rule + seconds.get(rule, ""),
        )
    # Far to the right, where most sets are empty, the rules no longer differ.
    end = min(1, 1.15 * max(setup.zoom, setup.error, curves[sweeps.TOP_K][0].error, curves[F_BETA][0].error))
    shown = [point.mean_size for point in points if point.error <= end and point.mean_size > 0]
    axes.set_yscale("log", nonpositive="mask")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    ticks = [step * 10.0**power for power in range(-9, 1) for step in (1, 2, 5)]
    axes.set_xticks([0, *(tick for tick in ticks if end / 100 < tick <= end)])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="error (square-root scale)", xlim=(-1e-4 * end, end))
    axes.set(ylabel="mean size", ylim=(min(shown) / 1.4, max(shown) * 1.2))
    _plain_ticks(axes.yaxis)
    _label_betas(axes, curves[F_BETA])
    figure.legend(loc="outside lower center", ncols=3, fontsize=9)
    return figure


def draw_class_histograms(points: Sequence[ClassPoint]) -> Figure:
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
    figure = _figure(11, 7.6)
    panels = figure.subplots(max(map(len, counts.values())), len(counts), sharex=True, sharey=True)
    for column, (rule, by_bound) in zip(panels.T, counts.items(), strict=True):
        for axes, (bound, cells) in zip(column, by_bound.items(), strict=False):
            mesh = axes.pcolormesh(size_edges, error_edges, np.ma.masked_equal(cells, 0), norm=scale)
            mark = axes.axvline if rule in (sweeps.TOP_K, sweeps.AVERAGE_SIZE) else axes.axhline
            mark(bound, color=RED, linestyle="--", linewidth=1)
            axes.set(title=f"top-{bound}" if rule == sweeps.TOP_K else f"{rule} {bound:g}", xscale="log")
        for axes in column[len(by_bound) :]:
            axes.set_axis_off()
    _plain_ticks(panels[0, 0].xaxis)
    figure.supxlabel("mean size of a class's sets", fontsize="medium")
    figure.supylabel("error of a class", fontsize="medium")
    _plain_ticks(figure.colorbar(mesh, ax=panels, label="classes", shrink=0.6).ax.yaxis)
    return figure


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _grouped(rows: Iterable[Any], field: str) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for row in rows:
        groups[getattr(row, field)].append(row)
    return groups


def _columns(rows: Sequence[Any], *fields: str) -> list[np.ndarray]:
    return [np.array([getattr(row, field) for row in rows]) for field in fields]


def _plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10 rather than in powers of ten."""
    low, high = axis.get_view_interval()
    if high < 8 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1,) if high > 150 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_locator(NullLocator())


def _label_betas(axes: Axes, points: list[Point]) -> None:
    """Name the stars, but for those too near the last that was named."""
    room, last = np.sqrt(axes.get_xlim()[1]) / 20, np.inf
    for point in points:
        if np.sqrt(last) - np.sqrt(point.error) > room and point.mean_size > 0:
            position, last = (point.error, point.mean_size), point.error
            axes.annotate(f"β = {point.bound:g}", position, (0, -15), textcoords="offset points", ha="center", size=8)
