"""Make two classes of a binary classifier's one column of scores."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.files.contents import Contents
from setvalued_torch.files.labels import Spelt, label_number
from setvalued_torch.files.names import ClassNames, NameIndex, plain
from setvalued_torch.files.score_values import refuse_rows, sums_to_one

_NUMBERED_CLASS = re.compile(r"(?:p|class|label)_?([01])", re.IGNORECASE)
_DEVIATIONS = 3
_ROWS_TO_TELL = 20


@np.errstate(all="ignore")
def add_second_column(contents: Contents, known: Sequence[str] | None, labels: Spelt | None, path: Path) -> None:
    """The column is the second class's, as scikit-learn has it, unless its heading names the first.

    `known` are the classes of a calibration or of a file of names.
    """
    column, own = contents.scores[:, 0], contents.classes
    if own and len(own.names) == 2:
        known, own = own.names, None
    names = list(known or _in_usual_order(labels.counted if labels else []))
    _check_column(column, contents.kind, len(names), labels is not None, path)
    place = _headed_class(own, names) if own else None
    if labels and not known and label_number(names[0]) is None:
        # With the scored class second, a later column needs no heading.
        names = _scored_class_last(names, column, labels, path) if place is None else [names[1 - place], names[place]]
        place = 1
    place = 1 if place is None else place
    other = np.zeros_like(column) if contents.kind == "logits" else 1 - column
    contents.scores = np.column_stack([other, column] if place else [column, other])
    contents.classes = None if names == ["0", "1"] else ClassNames(names)
    contents.notes.append(f"two classes, with the one column as the score of {names[place]!r}")


def _headed_class(own: ClassNames, names: list[str]) -> int | None:
    headings = [spelling[0] for spelling in own.spellings]
    headings += [match[1] for heading in headings if (match := _NUMBERED_CLASS.fullmatch(heading))]
    index = NameIndex(names, ["0", "1"])
    return next((found[0] for heading in headings if (found := index.find(heading))), None)


def _scored_class_last(names: list[str], column: np.ndarray, labels: Spelt, path: Path) -> list[str]:
    """The column belongs to the class whose rows score higher, by a test of ranks."""
    of_row = np.array([plain(text) for text in labels.texts])[labels.positions]
    first, second = (np.sort(column[of_row == plain(name)]) for name in names)
    wins = (np.searchsorted(first, second, "left") + np.searchsorted(first, second, "right")).sum() / 2
    pairs = len(first) * len(second)
    if abs(wins - pairs / 2) > _DEVIATIONS * math.sqrt(pairs * (len(first) + len(second) + 1) / 12):
        return names if 2 * wins > pairs else names[::-1]
    warnings.warn(
        f"{path}: took the one column for the score of {names[1]!r}, which sorts last. If it is that of "
        f"{names[0]!r}, head it so, or list that class second in a file for --class-names.",
        stacklevel=2,
    )
    return names


def _in_usual_order(labels: Sequence[str]) -> list[str]:
    numbers = [number for label in labels if (number := label_number(label)) is not None]
    if len(numbers) < len(labels):
        return sorted({plain(label): label for label in reversed(labels)}.values())
    return ["0", "1"] if set(numbers) <= {0, 1} else list(map(str, sorted(set(numbers))))


def _check_column(column: np.ndarray, kind: str, n_classes: int, has_labels: bool, path: Path) -> None:
    one_row = "If it is one example's scores, save it with the shape (1, classes)"
    if n_classes != 2:
        remedy = "give each class a column" if n_classes > 2 else "name both with --class-names"
        raise ValueError(f"{path} has one column of scores, which suits two classes, not {n_classes:,}; {remedy}.")
    if kind == "logits" and len(column) > 2 and not (column % 1).any():
        raise ValueError(f"{path} has one column of whole numbers, like labels; give a file of scores.")
    if kind == "probabilities":
        refuse_rows((column < 0) | (column > 1), "is not between 0 and 1; if these are logits, give --logits", path)
        if len(column) >= _ROWS_TO_TELL and column.min() >= 0.5:
            warnings.warn(
                f"{path}: the one column is never below 0.5, like the confidence in whichever class was predicted. "
                "If it is that, save the probability of one and the same class in every row.",
                stacklevel=2,
            )
        if not has_labels and len(column) > 2 and sums_to_one(column[None])[0]:
            warnings.warn(f"{path}: took each number for a row with two classes. {one_row}.", stacklevel=2)
