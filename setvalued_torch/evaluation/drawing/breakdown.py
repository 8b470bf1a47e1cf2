"""An evaluation's picture: the set sizes, and the error by size, by class and by stratum."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from setvalued_torch.evaluation import groups
from setvalued_torch.evaluation.drawing import canvas
from setvalued_torch.evaluation.drawing.by_group import draw_bars
from setvalued_torch.evaluation.groups import Group
from setvalued_torch.evaluation.interval import wilson_interval

if TYPE_CHECKING:
    from setvalued_torch.evaluation.evaluation import Evaluation

_SINGLE_SIZES = 8


def draw_breakdown(figure: Figure, result: "Evaluation", class_names: Iterable[object]) -> None:
    sizes, strata = groups.by_size(result, _SINGLE_SIZES), groups.by_stratum(result)
    figure.set_size_inches(10, 7)
    panels = figure.subplot_mosaic([["sizes", "by size"], ["by class", "by stratum" if strata else "by class"]])
    figure.suptitle(f"Error {result.error:.4f} at a mean size of {result.mean_size:,.2f}, on {result.count:,} rows")

    panels["sizes"].bar(range(len(sizes)), [size.rows / result.count for size in sizes], color=canvas.BLUE)
    panels["sizes"].set(title="Set sizes", xlabel="labels in the set", ylabel="share of rows")
    panels["sizes"].yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g} %")
    canvas.name_bars(panels["sizes"], [size.name for size in sizes])

    _draw_errors(panels["by size"], sizes, result, "Error by set size", "labels in the set")
    _draw_errors(panels["by class"], groups.by_class(result, class_names), result, "Error by class", "class")
    if strata:
        _draw_errors(panels["by stratum"], strata, result, "Error by stratum", "stratum")
    canvas.legend_as_typed(figure, *panels["by size"].get_legend_handles_labels())


def _draw_errors(axes: Axes, listed: Sequence[Group], result: "Evaluation", title: str, kind: str) -> None:
    errors = np.array([group.error for group in listed])
    draw_bars(axes, errors, [group.name for group in listed], kind, higher_is_better=False)
    if len(listed) <= canvas.MOST_NAMED:
        low, high = np.array([wilson_interval(group.error, group.rows) for group in listed]).T
        reach = np.stack([errors - low, high - errors])
        axes.errorbar(range(len(listed)), errors, reach, fmt="none", color=canvas.GREY, lw=1, label="95 % interval")
    else:  # With no intervals, only this tells how much of the spread is chance.
        title += f" (rows in the median {kind}: {np.median([group.rows for group in listed]):,.0f})"
    axes.axhline(result.error, color="black", linestyle=":", linewidth=1.2, label="error on all rows")
    if result.target_error is not None:
        axes.axhline(result.target_error, color=canvas.RED, linestyle="--", linewidth=1.2, label="the bound")
    axes.set(title=title, ylabel="error", ylim=(0, min(1.02, axes.get_ylim()[1])))
