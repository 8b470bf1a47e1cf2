"""Answer or refer: the error among single labels, against the share of the rows that get one."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import BLUE, GREY, RED
from setvalued_torch.kernels.gate import confidence_of
from setvalued_torch.rules.selective import SelectiveError
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import Split, StudyData, distinct_bounds
from setvalued_torch.study.drawing import columns, grouped
from setvalued_torch.study.experiment import Experiment
from setvalued_torch.study.rule_flags import fit_messages

SUREST, SELECTIVE, SINGLE_LABELS = "the surest rows", "selective error", "single labels of average error"
_STEPS = 50


class Point(NamedTuple):
    rule: str
    bound: float | None
    answered_share: float
    answered_error: float
    """NaN if nothing was answered."""


def run(data: StudyData) -> Experiment:
    errors = distinct_bounds([data.error / 2, data.error, min(2 * data.error, (1 + data.error) / 2)])
    places, sizes = data.stacked(_place_by_confidence), sweeps.average_error(data, errors).sizes
    points = [_point(data, SUREST, None, places < share) for share in np.linspace(0, 1, _STEPS + 1)[1:]]
    points += [selective(data, error)[0] for error in errors]
    points += [_point(data, SINGLE_LABELS, error, own == 1) for error, own in zip(errors, sizes.T, strict=True)]
    return Experiment(
        "Answer or refer",
        "The curve is the error of the best label on the surest rows, as more of them are answered. Selective error "
        "stops where it can prove its bound, which is written beside each mark. Where average error gives one label, "
        "its bound does not apply. A rule that answers nothing has no mark.",
        points,
        partial(_draw, error=data.error),
    )


def selective(data: StudyData, error: float) -> tuple[Point, list[str]]:
    """What `SelectiveError` reaches over all splits, and the warnings of its fits."""
    rule = SelectiveError(error, seed=data.seed, from_logits=data.from_logits)

    def answered(split: Split) -> np.ndarray:
        return rule.fit(split.fitting.scores, split.fitting.labels)(split.measuring.scores).numpy().any(1)

    with fit_messages() as messages:
        is_answered = data.stacked(answered)
    return _point(data, SELECTIVE, error, is_answered), messages


def _place_by_confidence(split: Split) -> np.ndarray:
    """The share of the measured rows that are surer than each."""
    confidence = confidence_of(split.measuring.scores, split.from_logits).numpy()
    return np.sort(-confidence).searchsorted(-confidence) / len(confidence)


def _point(data: StudyData, rule: str, bound: float | None, is_answered: np.ndarray) -> Point:
    is_wrong = data.stacked(lambda split: split.raw.ranks > 1)[is_answered]
    return Point(rule, bound, float(is_answered.mean()), float(is_wrong.mean()) if len(is_wrong) else np.nan)


def _draw(figure: Figure, points: Sequence[Point], error: float) -> None:
    figure.set_size_inches(9, 4.2)
    axes, by_rule = figure.subplots(), grouped(points, "rule")
    axes.plot(*columns(by_rule[SUREST], "answered_share", "answered_error"), color=GREY, label=SUREST)
    for rule, color, marker, offset in ((SELECTIVE, BLUE, "o", (5, -12)), (SINGLE_LABELS, RED, "x", (-5, 7))):
        shown = [point for point in by_rule[rule] if point.answered_share]
        axes.plot(*columns(shown, "answered_share", "answered_error"), marker, color=color, label=rule)
        for _, bound, *place in shown:
            side = "left" if offset[0] > 0 else "right"
            axes.annotate(f"{bound:g}", (place[0], place[1]), offset, textcoords="offset points", color=color, ha=side)
    axes.axhline(error, color="black", linestyle=":", linewidth=1.2, label=f"error {error:g}")
    axes.set(xlabel="share of rows answered", ylabel="error among the answers", xlim=(0, 1.05))
    axes.set_ylim(bottom=-0.06 * axes.get_ylim()[1])
    axes.legend(loc="best")
