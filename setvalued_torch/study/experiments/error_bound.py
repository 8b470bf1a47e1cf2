"""The paper's figure 6: the size that a point-wise bound costs, and that of a bound on the mean error."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import plain_ticks, round_ticks
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import StudyData, distinct_bounds
from setvalued_torch.study.drawing import RULE_STYLES, columns, grouped
from setvalued_torch.study.experiment import IMAGENET, MNIST, Claim, Experiment, verdict
from setvalued_torch.study.sweeps import SweepPoint

_STEPS = 40
_VERY_LOW = 0.005  # the largest bound that counts as a very low error
_FAR = 2  # the factor that counts as far larger, or far smaller


def run(data: StudyData) -> Experiment:
    errors = distinct_bounds([*np.linspace(0, 1, _STEPS + 1)[1:-1], *np.linspace(0, data.zoom, _STEPS + 1)[1:]])
    return Experiment(
        "Point-wise error against average error",
        "The mean size under a bound on every example, and under a bound on their mean. A curve does not show "
        "whether its bound is kept: the CSV file and the next figure have the errors reached. "
        "A mean size under 1 means that some sets are empty.",
        sweeps.pointwise_error(data, errors).points() + sweeps.average_error(data, errors).points(),
        partial(_draw, zoom=data.zoom),
        figure=6,
        claims=_claims(data),
    )


def _claims(data: StudyData) -> list[Claim]:
    low = min(data.error, _VERY_LOW)
    pointwise, average = sweeps.pointwise_error(data, [low, data.error]), sweeps.average_error(data, [data.error])
    size_at_low, size = data.chance.means(pointwise.sizes).T
    average_size = data.chance.means(average.sizes[:, 0])

    def seen(point: SweepPoint) -> str:
        return (
            f"At a bound of {point.bound:g}, {point.rule} has a mean size of {point.mean_size:,.2f}, and errs on "
            f"{point.error:.4f}."
        )

    at_low, at_bound, on_average = map(seen, pointwise.points() + average.points())
    tests = [
        ("A very low point-wise error is reached at a mean size under 2.", 2 - size_at_low, at_low, MNIST),
        ("Point-wise error needs sets far larger than 10.", size - _FAR * 10, at_bound, IMAGENET),
        ("Average error needs far smaller sets.", size - _FAR * average_size, on_average, IMAGENET),
    ]
    return [
        Claim(claim, verdict(data.chance.signs(gain)), evidence, dataset) for claim, gain, evidence, dataset in tests
    ]


def _draw(figure: Figure, points: Sequence[SweepPoint], zoom: float) -> None:
    figure.set_size_inches(10, 3.9)
    whole, zoomed = figure.subplots(1, 2)
    for axes, title, end in ((whole, "all bounds", 1), (zoomed, f"bounds up to {zoom:g}", zoom)):
        for rule, rows in grouped((point for point in points if point.bound <= end), "rule").items():
            label = f"{rule}, with temperature" if rule == sweeps.POINTWISE_ERROR else rule
            axes.plot(*columns(rows, "bound", "mean_size"), color=RULE_STYLES[rule].color, label=label)
        axes.set_yscale("log", nonpositive="mask")
        axes.set(title=title, xlabel="error bound", ylabel="mean size", xlim=(0, end))
        axes.xaxis.set_major_locator(round_ticks())
        plain_ticks(axes.yaxis)
    whole.legend()
