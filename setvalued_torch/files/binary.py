"""Make two classes of a binary classifier's one column of scores."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.files.contents import Contents
from setvalued_torch.files.labels import label_number
from setvalued_torch.files.names import ClassNames, NameIndex, plain
from setvalued_torch.files.score_values import refuse_rows, sums_to_one


@np.errstate(all="ignore")
def add_second_column(contents: Contents, known: Sequence[str] | None, labels: Sequence[str], path: Path) -> None:
    """The column is the second class's, as scikit-learn has it, unless its heading names the first.

    `known` are the classes of a calibration or of a file of names, and `labels` are the distinct labels.
    """
    column, own = contents.scores[:, 0], contents.classes
    names = own.names if own and len(own.names) == 2 else list(known or _in_usual_order(labels))
    _check_column(column, contents.kind, len(names), bool(labels), path)
    headed = NameIndex(names).find(own.names[0]) if own and len(own.names) == 1 else []
    place = headed[0] if headed else 1
    if not headed and not known and not (own and len(own.names) == 2) and label_number(names[0]) is None:
        warnings.warn(
            f"{path}: took the one column for the score of {names[1]!r}, which sorts last. If it is that of "
            f"{names[0]!r}, head it so, or list that class second in a file for --class-names.",
            stacklevel=2,
        )
    other = np.zeros_like(column) if contents.kind == "logits" else 1 - column
    contents.scores = np.column_stack([other, column] if place else [column, other])
    contents.classes = None if names == ["0", "1"] else ClassNames(names)
    contents.note += f"{'; ' * bool(contents.note)}two classes, with the one column as the score of {names[place]!r}"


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
        if not has_labels and len(column) > 2 and sums_to_one(column[None])[0]:
            warnings.warn(f"{path}: took each number for a row with two classes. {one_row}.", stacklevel=2)
