"""Put the checks of `inputs/plausibility.py` to a score file, with the flags that settle each."""

import shlex
from pathlib import Path

import numpy as np
import torch

from setvalued_torch.errors import InputWarning, LabelWarning, warn
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.raw_scores import RawScores
from setvalued_torch.inputs.classes import Classes, Column
from setvalued_torch.inputs.plausibility import Remedies, ScoreWatch, beats
from setvalued_torch.inputs.spelling import is_blank, listed

_FLAGS = Remedies(
    chance="Check --label-column and --score-columns; if the rows are in another order, give ids (--id-column).",
    stray="If that is no class, name the columns of scores with --score-columns.",
    ranks="Save a column for each class, in one order.",
    flawless="Give held-out rows, and their true labels with --label-column or --labels FILE.",
)


def check_for_ranks(raw: RawScores, path: Path, *, are_named: bool) -> None:
    if (doubt := _watch_of(raw, None).ranks()) and not are_named:
        raise ValueError(f"{path}: {doubt} If these are classes, name them with --score-columns.")
    if doubt:
        warn(f"{path}: {doubt}", InputWarning)


def refuse_swapped_classes(raw: RawScores, labels: np.ndarray, path: Path) -> None:
    """The labels 0 and 1, or False and True, do not say which of two named columns is which."""
    names = raw.stored.headings if len(raw.stored.headings) > 1 else raw.classes.names
    if len(names) == 2 and raw.classes and beats(1 - labels == (best := raw.scores.argmax(axis=1)), labels == best):
        raise ValueError(
            f"{path}: the scores fit the labels far better if {names[0]!r} is the class 1 or True. If it is, give "
            f"--score-columns {shlex.quote(','.join(names[::-1]))}; if not, give --numeric-labels columns. "
            "If only one of the two is a score, name that one alone."
        )


def warn_of_labels(raw: RawScores, labels: np.ndarray, order: ClassOrder, source: Path) -> str | None:
    """Warn if the labels make no sense with the scores, and return what was said. Negative labels do not count."""
    if doubt := _watch_of(raw, labels).about_labels(order.classes.names or None):
        others = [title for title in likeliest_labels_first(raw, order) if title in raw.spare]
        warn(f"{source}: {doubt}" + f" The labels could also be in: {listed(others)}." * bool(others), LabelWarning)
    return doubt


def likeliest_labels_first(raw: RawScores, order: ClassOrder) -> list[str]:
    """The unused columns. True labels are classes, and agree with the scores often, but not always."""
    best, agreements = raw.scores.argmax(axis=1), dict.fromkeys(raw.unused, -1.0)
    classes = Classes(*order.classes.spellings, order.columns)
    for title, cells in raw.spare.items():
        column = Column.of(cells)
        indices = column.as_numbers([-1 if (index := classes.index(text)) is None else index for text in column.texts])
        agreement = np.sum(indices == best) / max(1, np.sum(~column.rows_with(filter(is_blank, column.texts))))
        agreements[title] = float(agreement) if agreement < 1 else 0.5 / len(order.columns)
    return sorted(raw.unused, key=lambda title: -agreements[title])


def _watch_of(raw: RawScores, labels: np.ndarray | None) -> ScoreWatch:
    rows = slice(None) if labels is None or labels.min() >= 0 else labels >= 0
    watch = ScoreWatch(raw.kind == "logits", remedies=_FLAGS)
    watch.add(torch.from_numpy(raw.scores[rows]), None if labels is None else torch.from_numpy(labels[rows]))
    return watch
