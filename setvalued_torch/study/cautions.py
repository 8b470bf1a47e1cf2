"""What a reader must know before trusting the report: labels that look wrong, and classes with few rows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from setvalued_torch.errors import LabelWarning
from setvalued_torch.inputs.label_order import LabelWatch
from setvalued_torch.study.halves import Half
from setvalued_torch.study.rule_flags import library_messages

_NEAR_CHANCE = 0.03


def label_caution(halves: tuple[Half, Half], class_names: list[str] | None) -> str | None:
    """A warning if the labels seem shifted or in another order, or if the classifier is no better than chance."""
    watch = LabelWatch()
    for half in halves:
        watch.add(half.scores, half.labels)
    if suspicion := watch.suspicion(class_names):
        return suspicion
    hits = sum(int((half.scores.numpy().argmax(1) == half.labels.numpy()).sum()) for half in halves)
    if (top1 := hits / sum(map(len, halves))) < 1 / halves[0].n_classes + _NEAR_CHANCE:
        return f"Top-1 accuracy is {top1:.1%}, near chance. Check that the labels follow the columns' order."
    return None


def class_caution(median_rows: float, error: float) -> str | None:
    if median_rows * error >= 1:
        return None
    return (
        f"Too few rows per class: the median class has {median_rows:g} to measure on. "
        f"At an error of {error:g}, the numbers and figures for single classes are mostly noise."
    )


@contextmanager
def fit_messages() -> Iterator[list[str]]:
    """Collect a fit's warnings, worded with flags. Those about labels are left to `label_caution`."""
    with library_messages() as messages:
        warnings.simplefilter("ignore", LabelWarning)
        yield messages
