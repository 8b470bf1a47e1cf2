"""The paper's figure 3: does the point-wise bound hold?

One label cannot show how likely a single set was to miss, so the error of each class stands in for that.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import BLUE, RED, round_ticks
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import RAW, TEMPERED, StudyData, distinct_bounds, means_by
from setvalued_torch.study.drawing import columns, grouped
from setvalued_torch.study.experiment import IMAGENET, UNDECIDED, Claim, Experiment, verdict

WITH_OFFSET = "temperature and offset"
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_STEPS = 40
_TESTED = slice(_STEPS // 4 - 1, None, _STEPS // 4)  # The verdicts look at four of the bounds.
_CLAIMS = (
    "With raw probabilities, the bound is broken.",
    "With a temperature, it is broken less.",
    "With the offset too, it holds up to the 90th percentile of the classes.",
)


class ErrorQuantiles(NamedTuple):
    """The distribution of the errors of classes, or of single rows, at one bound."""

    variant: str
    bound: float
    q10: float
    q25: float
    q50: float
    q75: float
    q90: float
    mean: float
    share_above_bound: float


def run(data: StudyData) -> Experiment:
    bounds, quantiles, tested_misses = error_bounds(data), [], {}
    for variant, offset in offsets(data).items():
        misses = sweeps.pointwise_error(data, bounds, offset, tempered=variant != RAW).misses
        quantiles += error_quantiles(variant, bounds, means_by(data.labels, misses))
        tested_misses[variant] = misses[:, _TESTED]
    caption = (
        "One label does not show an example's own error, so the error of each class stands in for it. "
        "Where the bound holds, the quantiles over classes stay under the diagonal."
    )
    if data.offset is None:
        caption += " The offset √(classes / training examples) is left out, since --train-size was not given."
    if too_few := data.too_few_per_class(bounds[_TESTED][0]):
        findings = [(UNDECIDED, too_few)] * len(_CLAIMS)
    else:
        findings = _findings(data, np.array(bounds[_TESTED]), tested_misses)
    return Experiment(
        "Does the point-wise bound hold?",
        caption,
        quantiles,
        partial(draw_error_quantiles, quantity="error of a class", offset=data.offset),
        figure=3,
        claims=[Claim(claim, *finding, IMAGENET) for claim, finding in zip(_CLAIMS, findings, strict=True)],
    )


def error_bounds(data: StudyData) -> list[float]:
    """At a bound below the offset every set holds all labels, so the bounds run to twice the offset."""
    largest = min(0.95, max(data.zoom, round(2 * (data.offset or 0), 3)))
    return distinct_bounds(np.linspace(0, largest, _STEPS + 1)[1:])


def offsets(data: StudyData) -> dict[str, float]:
    """The variants of the rule, each with its offset. All but the first have the temperature."""
    return {RAW: 0.0, TEMPERED: 0.0} | ({} if data.offset is None else {WITH_OFFSET: data.offset})


def error_quantiles(variant: str, bounds: list[float], errors: np.ndarray) -> list[ErrorQuantiles]:
    figures = [*np.quantile(errors, _QUANTILES, axis=0), errors.mean(0), (errors > bounds).mean(0)]
    return [ErrorQuantiles(variant, *numbers) for numbers in np.column_stack([bounds, *figures]).tolist()]


def _findings(data: StudyData, bounds: np.ndarray, misses: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """The verdict and the evidence for each of the claims."""
    errors = {variant: data.chance.means_by(data.labels, of_variant) for variant, of_variant in misses.items()}

    def overshoot(variant: str, tested: np.ndarray) -> tuple[np.ndarray, str]:
        """How far the 90th percentile of the classes' errors lies above the bound, at the bound where it is worst."""
        q90 = np.nanquantile(errors[variant][..., tested], 0.9, axis=1)
        above = q90 - bounds[tested]
        worst = above[0].argmax()
        bound, error = bounds[tested][worst], q90[0, worst]
        return above.max(1), f"At a bound of {bound:g}, the 90th percentile of the classes' errors is {error:.4f}."

    above, seen = overshoot(RAW, bounds > 0)
    broken = verdict(data.chance.signs(above)), seen

    raw, tempered = (np.nanmean((errors[variant] - bounds).clip(min=0), axis=(1, 2)) for variant in (RAW, TEMPERED))
    seen = (
        f"With T = {data.temperature:.3f}, the mean excess of a class's error over the bound goes from {raw[0]:.4f} "
        f"to {tempered[0]:.4f}."
    )
    if data.temperature < 1:
        seen += " The network is underconfident, so the temperature makes its sets smaller."
    broken_less = verdict(data.chance.signs(raw - tempered)), seen

    if data.offset is None:
        kept = UNDECIDED, "The offset needs the training set's size: give it with --train-size."
    elif data.offset >= bounds[-1]:
        kept = UNDECIDED, f"The offset, {data.offset:.3g}, is above every bound, so every set is full."
    else:
        above, seen = overshoot(WITH_OFFSET, bounds > data.offset)
        kept = verdict(data.chance.signs(-above)), seen
    return [broken, broken_less, kept]


def draw_error_quantiles(
    figure: Figure, quantiles: Sequence[ErrorQuantiles], quantity: str, offset: float | None
) -> None:
    variants = grouped(quantiles, "variant")
    figure.set_size_inches(3.4 * len(variants) + 0.6, 3.9)
    panels = figure.subplots(1, len(variants), sharey=True)
    for axes, (variant, rows) in zip(panels, variants.items(), strict=True):
        bound, q10, q25, q50, q75, q90, mean = columns(rows, "bound", "q10", "q25", "q50", "q75", "q90", "mean")
        axes.fill_between(bound, q10, q90, color=BLUE, alpha=0.15, linewidth=0, label="10 to 90 %")
        axes.fill_between(bound, q25, q75, color=BLUE, alpha=0.3, linewidth=0, label="25 to 75 %")
        axes.plot(bound, q50, color=BLUE, label="median")
        axes.plot(bound, mean, ":", color="black", label="mean")
        axes.plot([0, bound[-1]], [0, bound[-1]], "--", color=RED, linewidth=1.2, label="the bound")
        title = f"{variant} {offset:.3g}" if variant == WITH_OFFSET else variant
        axes.set(title=title, xlabel="error bound ε", xlim=(0, bound[-1]))
        axes.xaxis.set_major_locator(round_ticks())
    panels[0].set_ylabel(quantity)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
