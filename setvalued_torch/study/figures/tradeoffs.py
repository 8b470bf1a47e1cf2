"""The figures of what each rule pays in size for its error."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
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
from setvalued_torch.evaluation.drawing import LOOKS, Look, Trace, draw_traces
from setvalued_torch.evaluation.ranking import Curve
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.figures.rows import columns, grouped
from setvalued_torch.study.findings import Setup
from setvalued_torch.study.sweeps import Point
from setvalued_torch.study.tradeoffs import F_BETA

# Rules that trace nearly one curve differ in width, so that neither hides the other.
_LOOKS = {
    **LOOKS,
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
    candidates.PER_DIFFICULTY: Look(GREEN, "", "D", hollow=True),
    candidates.PER_STRATUM: Look("black", "", "v", hollow=True),
    candidates.OVER_GROUPS: Look(GREEN, "", "P"),
    candidates.COUNTED_ERROR: Look(PURPLE, "", "o"),
    candidates.COUNTED_SIZE: Look(PURPLE, "", "p"),
    candidates.VECTOR_SCALED: Look(BLUE, "", "X"),
}


def draw_error_by_size_bound(figure: Figure, points: Sequence[Point]) -> None:
    figure.set_size_inches(10, 3.9)
    linear, logarithmic = figure.subplots(1, 2)
    curves = grouped(points, "rule")
    for rule, rows in curves.items():
        bound, error = columns(rows, "bound", "error")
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


def draw_size_by_error_bound(figure: Figure, points: Sequence[Point], zoom: float) -> None:
    figure.set_size_inches(10, 3.9)
    whole, zoomed = figure.subplots(1, 2)
    for axes, title, end in ((whole, "whole", 1), (zoomed, f"zoomed to {zoom:g}", zoom)):
        for rule, rows in grouped((point for point in points if point.bound <= end), "rule").items():
            label = f"{rule}, with temperature" if rule == sweeps.POINTWISE_ERROR else rule
            axes.plot(*columns(rows, "bound", "mean_size"), color=_LOOKS[rule].color, label=label)
        axes.set_yscale("log", nonpositive="mask")
        axes.set(title=title, xlabel="error bound", ylabel="mean size", xlim=(0, end))
        axes.xaxis.set_major_locator(round_ticks())
        plain_ticks(axes.yaxis)
    whole.legend()


def draw_plane(figure: Figure, points: Sequence[Point], setup: Setup) -> None:
    figure.set_size_inches(10, 6.6)
    cap, floor = f" (k = {setup.hybrid_max_size})", f" (ε = {setup.hybrid_max_pointwise_error:g})"
    seconds = {
        sweeps.HYBRID_SIZE: cap,
        sweeps.CAPPED_ERROR: cap,
        sweeps.HYBRID_ERROR: floor,
        sweeps.FLOORED_SIZE: floor,
    }
    curves = grouped(points, "rule")
    traces = [
        Trace(rule + seconds.get(rule, ""), Curve(*columns(rows, "error", "mean_size")), _LOOKS[rule])
        for rule, rows in curves.items()
    ]
    largest_error = max(setup.zoom, setup.error, curves[sweeps.TOP_K][0].error, curves[F_BETA][0].error)
    _label_betas(draw_traces(figure, traces, largest_error), curves[F_BETA])


def _label_betas(axes: Axes, points: list[Point]) -> None:
    """Name the stars, but for those too near the last that was named."""
    room, last = np.sqrt(axes.get_xlim()[1]) / 20, np.inf
    for point in points:
        if np.sqrt(last) - np.sqrt(point.error) > room and point.mean_size > 0:
            position, last = (point.error, point.mean_size), point.error
            axes.annotate(f"β = {point.bound:g}", position, (0, -15), textcoords="offset points", ha="center", size=8)
