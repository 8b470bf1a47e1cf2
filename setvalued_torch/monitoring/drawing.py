"""Draw a monitor's history: the error, and the evidence for each alarm."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import BLUE, GREY, RED, SKY
from setvalued_torch.monitoring.bets import Bets, Point
from setvalued_torch.monitoring.state import MonitorState

_STRETCHES = 16
_ABOVE_ALARM = 1e4  # The evidence can grow without end, and would hide how it got to the alarm.


def draw_monitor(figure: Figure, state: MonitorState, status: str) -> None:
    figure.set_size_inches(12, 3.8)
    figure.suptitle(f"The monitor says: {status}")
    error, broken, changed = figure.subplots(1, 3)
    labelled = "labelled answers" if state.is_over_answers else "labelled rows"
    error.set(title="Error", xlabel=labelled)
    broken.set(title="Evidence that the bound is broken", xlabel=labelled)
    changed.set(title="Evidence that the inputs changed", xlabel="rows")
    for axes, bets, draw in (
        (error, state.misses, _draw_error),
        (broken, state.misses, _draw_evidence),
        (changed, state.changes, _draw_evidence),
    ):
        if bets is None or not bets.rows:
            axes.text(0.5, 0.5, "nothing observed", ha="center", color=GREY, transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        last = [] if bets.history[-1].rows == bets.rows else [Point(bets.rows, bets.events[0], bets.log_evidence)]
        draw(axes, bets, np.array([*bets.history, *last]))
        axes.set_xlim(left=0)
        axes.locator_params("x", nbins=5)
        axes.legend(loc="best")


def _draw_error(axes: Axes, bets: Bets, points: np.ndarray) -> None:
    rows, events, _ = points.T
    ends = np.unique(np.linspace(0, len(rows), _STRETCHES + 1).round().astype(int))
    edges, counts = np.append(0, rows)[ends], np.append(0, events)[ends]
    axes.stairs(np.diff(counts) / np.diff(edges), edges, color=SKY, baseline=None, label="in each stretch")
    axes.plot(rows, events / rows, color=BLUE, label="so far")
    axes.axhline(bets.chances[0].least, color=RED, linestyle="--", linewidth=1.2, label="the bound")
    axes.set_ylim(bottom=0)


def _draw_evidence(axes: Axes, bets: Bets, points: np.ndarray) -> None:
    top = bets.alarm * _ABOVE_ALARM
    axes.plot(points[:, 0], np.exp(points[:, 2].clip(max=math.log(10 * top))), color=BLUE, label="evidence")
    axes.axhline(bets.alarm, color=RED, linestyle="--", linewidth=1.2, label="alarm")
    if bets.alarm_row is not None:
        axes.axvline(bets.since, color=GREY, linestyle=":", label="growing since")
    axes.set_yscale("log")
    axes.set_ylim(top=min(top, axes.get_ylim()[1]))
