"""The plane of error against mean size, on which a rule traces a curve as its bound varies."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from setvalued_torch.evaluation import error_size
from setvalued_torch.evaluation.drawing import canvas
from setvalued_torch.evaluation.error_size import Curve


class Look(NamedTuple):
    color: str
    line: str = "-"
    marker: str = ""
    width: float = 1.6
    hollow: bool = False


class Trace(NamedTuple):
    label: str
    curve: Curve
    look: Look


LOOKS = {
    error_size.TOP_K: Look(canvas.GREY, marker="."),
    error_size.POINTWISE_ERROR: Look(canvas.GREEN),
    error_size.THRESHOLD: Look(canvas.BLUE),
}


def draw_error_size(figure: Figure, curves: Mapping[str, Curve], marks: Mapping[str, tuple[float, float]]) -> None:
    figure.set_size_inches(9, 5.4)
    traces = [Trace(name, curve, LOOKS[name]) for name, curve in curves.items()]
    looks = zip(cycle((canvas.RED, canvas.ORANGE, canvas.PURPLE, "black")), cycle("s^Dov"))
    for (name, point), (color, marker) in zip(marks.items(), looks, strict=False):
        traces.append(Trace(canvas.shortened(name), Curve(*np.array([point]).T), Look(color, "", marker)))
    top1_error = curves[error_size.TOP_K].errors[0]
    draw_plane(figure, traces, max([top1_error, *(error for error, _ in marks.values())]) or 1)


def draw_plane(figure: Figure, traces: Sequence[Trace], largest_error: float) -> Axes:
    """The plane ends a little past `largest_error`: further right most sets are empty, and rules no longer differ."""
    axes = figure.subplots()
    for _, curve, (color, line, marker, width, hollow) in traces:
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
    shown = np.concatenate([sizes[(errors <= end) & (sizes > 0)] for _, (errors, sizes), _ in traces])
    axes.set_yscale("log", nonpositive="mask")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    ticks = [step * 10.0**power for power in range(-9, 1) for step in (1, 2, 5)]
    axes.set_xticks([0, *(tick for tick in ticks if end / 100 < tick <= end)])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="error (square-root scale)", xlim=(-1e-4 * end, end))
    axes.set(ylabel="mean size", ylim=(shown.min() / 1.4, shown.max() * 1.2))
    canvas.plain_ticks(axes.yaxis)
    canvas.legend_as_typed(figure, axes.get_lines(), [trace.label for trace in traces])
    return axes
