"""Draw the library's pictures with matplotlib. Each function fills the figure or the axes that it is given."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from setvalued_torch.evaluation import canvas
from setvalued_torch.evaluation.outcomes import Group, wilson_interval
from setvalued_torch.evaluation.probability_quality import Reliability
from setvalued_torch.evaluation.ranking import POINTWISE_ERROR, THRESHOLD, TOP_K, Curve

_MOST_LINES = 10  # matplotlib's colours repeat after that many


class LineStyle(NamedTuple):
    color: str
    line: str = "-"
    marker: str = ""
    width: float = 1.6
    hollow: bool = False


class LabelledCurve(NamedTuple):
    label: str
    curve: Curve
    style: LineStyle


LINE_STYLES = {
    TOP_K: LineStyle(canvas.GREY, marker="."),
    POINTWISE_ERROR: LineStyle(canvas.GREEN),
    THRESHOLD: LineStyle(canvas.BLUE),
}


def draw_error_size(figure: Figure, curves: Mapping[str, Curve], marks: Mapping[str, tuple[float, float]]) -> None:
    figure.set_size_inches(9, 5.4)
    labelled = [LabelledCurve(name, curve, LINE_STYLES[name]) for name, curve in curves.items()]
    styles = zip(cycle((canvas.RED, canvas.ORANGE, canvas.PURPLE, "black")), cycle("s^Dov"))
    for (name, point), (color, marker) in zip(marks.items(), styles, strict=False):
        labelled.append(
            LabelledCurve(canvas.shortened(name), Curve(*np.array([point]).T), LineStyle(color, "", marker))
        )
    top1_error = curves[TOP_K].errors[0]
    draw_labelled_curves(figure, labelled, max([top1_error, *(error for error, _ in marks.values())]) or 1)


def draw_labelled_curves(figure: Figure, labelled: Sequence[LabelledCurve], largest_error: float) -> Axes:
    """Mean size against error. The axis ends soon after `largest_error`, beyond which most sets are empty."""
    axes = figure.subplots()
    for _, curve, (color, line, marker, width, hollow) in labelled:
        axes.plot(
            *curve,
            color=color,
            linestyle=line,
            linewidth=width,
            marker=marker,
            markersize=10 if marker == "*" else 7,
            markerfacecolor="none" if hollow else color,
        )
    end = min(1, 1.15 * largest_error)
    shown = np.concatenate([sizes[(errors <= end) & (sizes > 0)] for _, (errors, sizes), _ in labelled])
    axes.set_yscale("log", nonpositive="mask")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    ticks = [step * 10.0**power for power in range(-9, 1) for step in (1, 2, 5)]
    axes.set_xticks([0, *(tick for tick in ticks if end / 100 < tick <= end)])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="error (square-root scale)", xlim=(-1e-4 * end, end))
    axes.set(ylabel="mean size", ylim=(shown.min() / 1.4, shown.max() * 1.2))
    canvas.plain_ticks(axes.yaxis)
    canvas.literal_legend(figure, axes.get_lines(), [each.label for each in labelled])
    return axes


def draw_reliability(figure: Figure, variants: Mapping[str, Reliability]) -> None:
    figure.set_size_inches(9, 3.6)
    curve, counts = figure.subplots(1, 2)
    lines, labels = curve.plot([0, 1], [0, 1], "--", color=canvas.GREY, linewidth=1), ["perfect"]
    colors = cycle((canvas.ORANGE, canvas.BLUE, canvas.GREEN, canvas.PURPLE, canvas.RED, canvas.SKY))
    for place, ((name, bins), color) in enumerate(zip(variants.items(), colors, strict=False)):
        (filled,) = np.nonzero(bins.rows)
        rows, confidence, hits = (sums[filled] for sums in bins)
        lines += curve.plot(confidence / rows, hits / rows, "o-", color=color, markersize=4)
        labels.append(f"{canvas.shortened(name)} (calibration error {bins.error:.3f})")
        share = 0.8 / len(variants)  # of a bin's width
        left = (filled + 0.1 + place * share) / len(bins.rows)
        counts.bar(left, rows, share / len(bins.rows), color=color, align="edge")
    curve.set(xlabel="probability of the best label", ylabel="accuracy")
    counts.set(xlabel="probability of the best label", ylabel="rows", xlim=(0, 1), yscale="log", ylim=(0.7, None))
    canvas.plain_ticks(counts.yaxis)
    canvas.literal_legend(figure, lines, labels)


def draw_evaluation(
    figure: Figure, overall: Group, sizes: list[Group], classes: list[Group], strata: list[Group], bound: float | None
) -> None:
    """How often each set size occurs, and the error by size, by class and by stratum."""
    figure.set_size_inches(10, 7)
    panels = figure.subplot_mosaic([["sizes", "by size"], ["by class", "by stratum" if strata else "by class"]])
    title = f"Error {overall.error:.4f} at a mean size of {overall.mean_size:,.2f}, on {overall.rows:,} rows"
    if single := next((size for size in sizes if size.name == "1"), None):
        title += f"\n{single.rows / overall.rows:.1%} of the sets have one label, with error {single.error:.4f}"
    figure.suptitle(title)

    panels["sizes"].bar(range(len(sizes)), [size.rows / overall.rows for size in sizes], color=canvas.BLUE)
    panels["sizes"].set(title="Set sizes", xlabel="labels in the set", ylabel="share of rows")
    panels["sizes"].yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g} %")
    canvas.name_bars(panels["sizes"], [size.name for size in sizes])

    _draw_errors(panels["by size"], sizes, overall, bound, "Error by set size", "labels in the set")
    _draw_errors(panels["by class"], classes, overall, bound, "Error by class", "class")
    if strata:
        _draw_errors(panels["by stratum"], strata, overall, bound, "Error by stratum", "stratum")
    canvas.literal_legend(figure, *panels["by size"].get_legend_handles_labels())


def _draw_errors(
    axes: Axes, listed: Sequence[Group], overall: Group, bound: float | None, title: str, kind: str
) -> None:
    errors = np.array([group.error for group in listed])
    draw_bars(axes, errors, [group.name for group in listed], kind, higher_is_better=False)
    if len(listed) <= canvas.MOST_NAMED:
        low, high = np.array([wilson_interval(group.error, group.rows) for group in listed]).T
        reach = np.stack([errors - low, high - errors])
        axes.errorbar(range(len(listed)), errors, reach, fmt="none", color=canvas.GREY, lw=1, label="95 % interval")
    else:  # Too many bars for intervals, so the number of rows has to tell how much of the spread is chance.
        title += f" (rows in the median {kind}: {np.median([group.rows for group in listed]):,.0f})"
    axes.axhline(overall.error, color="black", linestyle=":", linewidth=1.2, label="error on all rows")
    if bound is not None:
        axes.axhline(bound, color=canvas.RED, linestyle="--", linewidth=1.2, label="the bound")
    axes.set(title=title, ylabel="error", ylim=(0, min(1.02, axes.get_ylim()[1])))


class SharePanel(NamedTuple):
    title: str
    by_label: np.ndarray
    overall: float
    bound: float | None


def draw_label_shares(figure: Figure, panels: Sequence[SharePanel], names: Sequence[str], inputs: int) -> None:
    figure.set_size_inches(10, 4.2)
    figure.suptitle(f"The labels of {inputs:,} inputs")
    for axes, (title, by_label, overall, bound) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        draw_bars(axes, by_label, names, "label", higher_is_better=False)
        axes.axhline(overall, color="black", linestyle=":", linewidth=1.2, label="mean over the inputs")
        if bound is not None:
            axes.axhline(bound, color=canvas.RED, linestyle="--", linewidth=1.2, label="the bound")
        axes.set(title=f"{title}: {overall:.4f} for an input", ylabel=f"{title.lower()} share", ylim=(0, None))
    canvas.literal_legend(figure, *figure.axes[0].get_legend_handles_labels())


def draw_bars(axes: Axes, values: np.ndarray, names: Sequence[str], kind: str, higher_is_better: bool) -> None:
    """A named bar for each group, or, if there are many, their values from the worst. NaN means no rows: no bar."""
    (seen,) = np.nonzero(~np.isnan(values))
    if len(seen) <= canvas.MOST_NAMED:
        axes.bar(range(len(seen)), values[seen], color=canvas.SKY)
        axes.set_xlabel(kind)
        canvas.name_bars(axes, [names[group] for group in seen.tolist()])
        return
    ranked = seen[np.argsort(values[seen] if higher_is_better else -values[seen], kind="stable")]
    axes.stairs(values[ranked], fill=True, color=canvas.SKY)
    axes.set_xlabel(f"{kind}, ranked from the worst ({kind} {canvas.shortened(names[ranked[0]])})", parse_math=False)
    axes.xaxis.label.set_usetex(False)
    axes.set_xlim(0, len(ranked))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def draw_over_steps(axes: Axes, values: np.ndarray, names: Sequence[str], kind: str) -> None:
    """`values` has a row for each step. Draw a line for each group, or, if there are many, their range and median."""
    if len(names) <= _MOST_LINES:
        lines, labels = axes.plot(values, "o-", markersize=4), [canvas.shortened(name) for name in names]
    else:
        (steps,) = np.nonzero(~np.isnan(values).all(1))
        spread = np.nanquantile(values[steps], [1, 0.5, 0], axis=1).reshape(3, -1)
        axes.fill_between(steps, spread[0], spread[2], color=canvas.SKY, alpha=0.2, linewidth=0)
        lines, labels = axes.plot(steps, spread.T, "o-", markersize=4), ["highest", "median", "lowest"]
    legend = axes.legend(lines, [""] * len(lines), title=kind, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    canvas.set_literal_labels(legend, labels)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
