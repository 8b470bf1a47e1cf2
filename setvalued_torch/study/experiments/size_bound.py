"""The paper's figure 5: top-k against average size."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from setvalued_torch.evaluation.canvas import BLUE, GREY, plain_ticks
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import StudyData, distinct_bounds
from setvalued_torch.study.drawing import columns, grouped
from setvalued_torch.study.experiment import (
    Claim,
    Experiment,
    verdict,
)
from setvalued_torch.study.sweeps import Sweep, SweepPoint

_STEPS = 40


def run(data: StudyData) -> Experiment:
    largest = min(data.n_classes, max(10, 4 * math.ceil(data.size)))
    ks = np.unique(np.linspace(1, largest, _STEPS).round().astype(int)).tolist()
    sizes = distinct_bounds([*ks, *np.geomspace(0.5, ks[-1], _STEPS).round(2), *np.linspace(1, 1.2, 11)])
    top_k, average = sweeps.top_k(data, ks), sweeps.average_size(data, sizes)
    return Experiment(
        "Top-k against average size",
        "Top-k spends the same number of labels on every example. Average size moves them to the doubtful ones. "
        "A curve leaves the logarithmic scale where it makes no more errors.",
        top_k.points() + average.points(),
        _draw,
        figure=5,
        claims=[_average_size_is_lower(data, top_k, average)],
    )


def _average_size_is_lower(data: StudyData, top_k: Sweep, average: Sweep) -> Claim:
    ks = top_k.bounds
    at_ks = [average.bounds.index(k) for k in ks]
    top_errors, errors = data.chance.means(top_k.misses), data.chance.means(average.misses[:, at_ks])
    signs, gains = data.chance.signs(top_errors - errors), top_errors[0] - errors[0]
    shown = int(signs.argmin() if (signs < 0).any() else gains.argmax())
    size = average.sizes[:, at_ks[shown]].mean()
    evidence = (
        f"Of {len(ks)} sizes from 1 to {ks[-1]:,}, its error is lower at {(gains > 0).sum()} and higher at "
        f"{(gains < 0).sum()}; beyond chance, lower at {(signs > 0).sum()} and higher at {(signs < 0).sum()}. "
        f"At k = {ks[shown]} it is {errors[0, shown]:.4f} (mean size {size:.2f}), "
        f"against {top_errors[0, shown]:.4f} for top-k."
    )
    if size < 0.9 * ks[shown]:
        evidence += " It leaves much of its budget unspent, as when many probabilities are equal, or are 0."
    return Claim("Average size always has a lower error than top-k.", verdict(signs), evidence)


def _draw(figure: Figure, points: Sequence[SweepPoint]) -> None:
    figure.set_size_inches(10, 3.9)
    linear, logarithmic = figure.subplots(1, 2)
    curves = grouped(points, "rule")
    for rule, rows in curves.items():
        bound, error = columns(rows, "bound", "error")
        style, marker, color = ("steps-post", ".", GREY) if rule == sweeps.TOP_K else ("default", "", BLUE)
        for axes in (linear, logarithmic):
            axes.plot(bound, error, drawstyle=style, marker=marker, color=color, label=rule)
    for axes, title in ((linear, "linear scale"), (logarithmic, "logarithmic scale")):
        axes.set(title=title, xlabel="size bound", ylabel="error", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if top1_error := curves[sweeps.TOP_K][0].error:  # Below one label a set, the error soars and hides the rest.
        linear.set_ylim(0, min(1, 1.5 * top1_error))
    if any(point.error for point in points):
        logarithmic.set_yscale("log", nonpositive="mask")
        plain_ticks(logarithmic.yaxis)
    linear.legend()
