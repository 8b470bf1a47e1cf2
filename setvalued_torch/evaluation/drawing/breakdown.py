"""An evaluation's picture: the set sizes, and the error by size, by class and by stratum."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from setvalued_torch.evaluation import groups
from setvalued_torch.evaluation.drawing import canvas
from setvalued_torch.evaluation.groups import Group
from setvalued_torch.evaluation.interval import wilson_interval

if TYPE_CHECKING:
    from setvalued_torch.evaluation.evaluation import Evaluation

MOST_NAMED = 30
_SINGLE_SIZES = 8
_MOST_LETTERS_IN_A_ROW = 60


def draw_breakdown(figure: Figure, result: "Evaluation", class_names: Iterable[object]) -> None:
    sizes, strata = groups.by_size(result, _SINGLE_SIZES), groups.by_stratum(result)
    figure.set_size_inches(10, 7)
    panels = figure.subplot_mosaic([["sizes", "by size"], ["by class", "by stratum" if strata else "by class"]])
    figure.suptitle(f"Error {result.error:.3f} at a mean size of {result.mean_size:,.2f}, on {result.count:,} rows")

    panels["sizes"].bar(range(len(sizes)), [size.rows / result.count for size in sizes], color=canvas.BLUE)
    panels["sizes"].set(title="Set sizes", xlabel="labels in the set", ylabel="share of rows")
    panels["sizes"].yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g} %")
    _name_bars(panels["sizes"], sizes)

    _draw_errors(panels["by size"], sizes, result, "Error by set size", "labels in the set")
    _draw_errors(panels["by class"], groups.by_class(result, class_names), result, "Error by class", "class")
    if strata:
        _draw_errors(panels["by stratum"], strata, result, "Error by stratum", "stratum")
    canvas.legend_as_typed(figure, *panels["by size"].get_legend_handles_labels())


def _draw_errors(axes: Axes, listed: Sequence[Group], result: "Evaluation", title: str, kind: str) -> None:
    if len(listed) <= MOST_NAMED:
        errors = np.array([group.error for group in listed])
        low, high = np.array([wilson_interval(group.error, group.rows) for group in listed]).T
        axes.bar(range(len(listed)), errors, color=canvas.SKY)
        reach = (errors - low, high - errors)
        axes.errorbar(range(len(listed)), errors, reach, fmt="none", color=canvas.GREY, lw=1, label="95 % interval")
        axes.set_xlabel(kind)
        _name_bars(axes, listed)
    else:
        listed = groups.worst_first(listed)
        axes.stairs([group.error for group in listed], fill=True, color=canvas.SKY)
        axes.set_xlabel(
            f"{kind}, ranked from the worst (which is {canvas.shortened(listed[0].name)})", parse_math=False
        )
        axes.set_xlim(0, len(listed))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.axhline(result.error, color="black", linestyle=":", linewidth=1.2, label="error on all rows")
    if result.target_error is not None:
        axes.axhline(result.target_error, color=canvas.RED, linestyle="--", linewidth=1.2, label="the bound")
    axes.set(title=title, ylabel="error", ylim=(0, min(1.02, axes.get_ylim()[1])))


def _name_bars(axes: Axes, listed: Sequence[Group]) -> None:
    names = [canvas.shortened(group.name) for group in listed]
    axes.set_xticks(range(len(names)), names, parse_math=False, fontsize=9 if len(names) <= 20 else 7)
    if len(names) * (1 + max(map(len, names))) > _MOST_LETTERS_IN_A_ROW:
        for label in axes.get_xticklabels():
            label.set(rotation=50, horizontalalignment="right", rotation_mode="anchor")
    axes.xaxis.grid(visible=False)
