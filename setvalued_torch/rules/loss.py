"""What a target bounds: the mean of a number that each row has. `judge` and `track` know a target only by this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.frames import Names
from setvalued_torch.rules.answers import Answers, answers_of, multilabel_answers
from setvalued_torch.rules.guarantee import Guarantee

SIZE_PACE = 0.1  # sizes answer a step of the threshold more strongly than errors do


class Loss(NamedTuple):
    name: str
    """What a verdict calls it."""
    bound: float
    of_rows: Callable[[Answers], np.ndarray]
    needs_labels: bool = False
    is_rate: bool = False
    """Whether a row's loss is 0 or 1. The sum then has an exact law; other losses are judged by their spread."""
    guarantee: Guarantee | None = None
    """For a rate: how many calibration rows the fit allowed to have the loss. None if there was no fit."""
    pace: float = 0.0
    """Tracking's step in log θ, at rate 1, for a row with twice the bound. Negative if a lower θ lowers the loss."""
    is_over_answers: bool = False
    """Whether only the sets of exactly one label count."""
    is_over_labels_given: bool = False
    """Whether a unit's loss is divided by the number of labels that it was given, and not by that of its rows."""

    def answers(self, sets: Tensor | Prediction, labels: Any, layout: InputLayout, names: Names | None) -> Answers:
        """The sets and labels in the form that `of_rows` reads. `names` are those of the fit."""
        if self.needs_labels and layout.multilabel:
            return multilabel_answers(sets, labels, layout, names, counts_false=self.is_over_labels_given)
        return answers_of(sets, labels, layout, names=names, needs_labels=self.needs_labels)

    def by_unit(self, answers: Answers, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The loss of each of these rows, or its mean in each of their examples."""
        losses = self.of_rows(answers)[rows]
        counts = answers.sizes[rows] if self.is_over_labels_given else None
        if answers.examples is None:
            return losses if counts is None else losses / counts.clip(min=1)
        places = np.unique(answers.examples[rows], return_inverse=True)[1]
        return np.bincount(places, losses) / np.bincount(places, counts).clip(min=1)


def error_loss(bound: float, guarantee: Guarantee | None = None) -> Loss:
    """A row's loss is 1 if its set misses the true label."""
    return Loss("error", bound, _missed, needs_labels=True, is_rate=True, guarantee=guarantee, pace=-bound)


def answered_error_loss(bound: float) -> Loss:
    """A row's loss is 1 if its single label is wrong."""
    return Loss("answered error", bound, _missed, needs_labels=True, is_rate=True, is_over_answers=True)


def false_share_loss(bound: float) -> Loss:
    """A row's loss is the share of its labels that are false."""
    return Loss("false share", bound, _missed, needs_labels=True, is_rate=True, is_over_labels_given=True)


def size_loss(bound: float) -> Loss:
    """A row's loss is the number of labels in its set."""
    return Loss("size", bound, _sizes, pace=SIZE_PACE)


def _missed(answers: Answers) -> np.ndarray:
    return answers.missed


def _sizes(answers: Answers) -> np.ndarray:
    return answers.sizes
