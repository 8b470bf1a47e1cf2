"""A metric's value for each class or stratum: as bars for one result, and as lines for several over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from setvalued_torch.evaluation.drawing import canvas

_MOST_LINES = 10  # matplotlib has that many colours


def draw_bars(axes: Axes, values: np.ndarray, names: Sequence[str], kind: str, higher_is_better: bool) -> None:
    """Few groups stand in their order, by name; many are ranked. A group with no rows is NaN, and is left out."""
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


def draw_steps(axes: Axes, values: np.ndarray, names: Sequence[str], kind: str) -> None:
    """`values` has a row for each step. Few groups get a line each; of many, the spread is drawn."""
    if len(names) <= _MOST_LINES:
        lines, labels = axes.plot(values, "o-", markersize=4), [canvas.shortened(name) for name in names]
    else:
        (steps,) = np.nonzero(~np.isnan(values).all(1))
        spread = np.nanquantile(values[steps], [1, 0.5, 0], axis=1).reshape(3, -1)
        axes.fill_between(steps, spread[0], spread[2], color=canvas.SKY, alpha=0.2, linewidth=0)
        lines, labels = axes.plot(steps, spread.T, "o-", markersize=4), ["highest", "median", "lowest"]
    legend = axes.legend(lines, [""] * len(lines), title=kind, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    canvas.write_as_typed(legend, labels)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
