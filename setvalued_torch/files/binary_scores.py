"""Make two classes of a binary classifier's one column of scores."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.class_order import ClassList
from setvalued_torch.files.headings import class_in, is_score
from setvalued_torch.files.raw_scores import RawScores, refuse_rows
from setvalued_torch.inputs.classes import Classes, Column
from setvalued_torch.inputs.labels import counted_labels, label_number
from setvalued_torch.inputs.plausibility import is_no_better_than_chance
from setvalued_torch.inputs.spelling import words
from setvalued_torch.inputs.sums import sums_to_one

_NUMBERED_CLASS = re.compile(r"(?:p|class|label)_?([01])", re.IGNORECASE)
_DEVIATIONS = 3
_ROWS_TO_TELL = 20


@np.errstate(all="ignore")
def add_second_column(
    raw: RawScores, given: ClassList | None, fitted: ClassList | None, labels: Column | None, path: Path, is_told: bool
) -> None:
    """Add the other class's column to `raw`.

    The one column is taken for the second class's, as in scikit-learn, unless its heading, the labels or the
    calibration show otherwise. `is_told` says whether a flag or the calibration chose that column.
    """
    column, own = raw.scores[:, 0], raw.classes
    known = next((each.classes.names for each in (given, fitted) if each and each.classes), None)
    usual = None if given else fitted
    if own and len(own.names) == 2:
        known, own, usual = own.names, Classes(), None
    names = list(known or _in_usual_order(counted_labels(labels) if labels else []))
    _check_column(column, raw.kind, len(names), labels is not None, path)
    named, numbered = _headed_class(own, names), _headed_class(own, ["0", "1"])
    place = numbered if named is None else named
    if labels and not known and label_number(names[0]) is None:
        higher = _higher_class(names, column, labels) if named is None else named
        if place is None and higher is None:
            text = f"{path}: took the one column for the score of {names[1]!r}, which sorts last. If it is that of"
            warn(f"{text} {names[0]!r}, head it so, or list that class second for --class-names.", InputWarning)
        if place is None:
            place = 1 if higher is None else higher
        elif higher not in (None, place):  # For example, prob_1 scores 'fraud', which sorts before 'normal'.
            names.reverse()
    elif place is None:
        if given and fitted:
            _check_renaming(names, fitted, path)
        place = names.index(usual.scored) if usual and usual.scored else 1
    if raw.kind == "probabilities" and len(column) >= _ROWS_TO_TELL and column.min() >= 0.5:
        _doubt_confidence(column, None if labels is None or is_told else _rows_of(names[1 - place], labels), path)
    now, before = raw.stored.headings, fitted.reading.headings if fitted and named is None else []
    if len(now) == len(before) == 1 and now != before and class_in(now[0]) and not is_score(now[0]):
        text = f"{path}: took {now[0]!r} for the score of {names[place]!r}; the fit had {before[0]!r}."
        warn(f"{text} If that is wrong, head the column with its class.", InputWarning)
    other = np.zeros_like(column) if raw.kind == "logits" else 1 - column
    raw.scores = np.column_stack([other, column] if place else [column, other])
    raw.classes = Classes(None if names == ["0", "1"] else names)
    raw.scored_class = names[place] if raw.classes or not place else None
    raw.notes.append(f"two classes, with the one column as the score of {names[place]!r}")


def _headed_class(own: Classes, names: list[str]) -> int | None:
    headings = [spelling[0] for spelling in own.spellings]
    headings += [match[1] for heading in headings if (match := _NUMBERED_CLASS.fullmatch(heading))]
    return next((found[0] for heading in headings if (found := Classes(names).find(heading))), None)


def _higher_class(names: list[str], column: np.ndarray, labels: Column) -> int | None:
    """The class whose rows score higher, if a test of ranks can tell."""
    first, second = (np.sort(column[_rows_of(name, labels)]) for name in names)
    wins = (np.searchsorted(first, second, "left") + np.searchsorted(first, second, "right")).sum() / 2
    pairs = len(first) * len(second)
    if abs(wins - pairs / 2) > _DEVIATIONS * math.sqrt(pairs * (len(first) + len(second) + 1) / 12):
        return int(2 * wins > pairs)
    return None


def _rows_of(name: str, labels: Column) -> np.ndarray:
    own = Classes([name])
    return labels.rows_with(text for text in labels.texts if own.find(text) or own.find(str(label_number(text))))


def _doubt_confidence(column: np.ndarray, is_other: np.ndarray | None, path: Path) -> None:
    """Stop if the labels contradict such probabilities, and else warn."""
    text = (
        f"{path}: the one column is never below 0.5, like the confidence in whichever class was predicted. If it is "
        "that, save the probability of one and the same class in every row"
    )
    expected, chances = (1 - column).sum(), np.column_stack([column, 1 - column])
    most = expected + 2 * math.sqrt(expected)
    if is_other is not None and (is_other.sum() > most or is_no_better_than_chance(chances, is_other * 1)):
        raise ValueError(f"{text}; if not, name it with --score-columns.")
    warn(f"{text}.", InputWarning)


def _check_renaming(names: list[str], fitted: ClassList, path: Path) -> None:
    """Refuse new class names where they would give the one column to the wrong class.

    New names replace the calibration's in order, and the column then goes to the second, though it was the first's.
    """
    if fitted.classes and fitted.classes.names[0] == (scored := fitted.scored) and not Classes(names).find(scored):
        raise ValueError(
            f"{path} does not say whose score its one column is, and --class-names lacks {scored!r}, the first "
            f"class of {fitted.source}, whose score it was at the fit; head the column with its class."
        )


def _in_usual_order(labels: Sequence[str]) -> list[str]:
    numbers = [number for label in labels if (number := label_number(label)) is not None]
    if len(numbers) < len(labels):
        return sorted({words(label): label for label in reversed(labels)}.values())
    return ["0", "1"] if set(numbers) <= {0, 1} else list(map(str, sorted(set(numbers))))


def _check_column(column: np.ndarray, kind: str, n_classes: int, has_labels: bool, path: Path) -> None:
    one_row = "If it is one example's scores, save it with the shape (1, classes)"
    if n_classes != 2:
        remedy = "give each class a column" if n_classes > 2 else "name both with --class-names"
        raise ValueError(f"{path} has one column of scores, which suits two classes, not {n_classes:,}; {remedy}.")
    if kind == "logits" and len(column) > 2 and not (column % 1).any():
        raise ValueError(f"{path} has one column of whole numbers, like labels; give a file of scores.")
    if kind == "probabilities":
        remedy = "divide percentages by 100, or give --logits for logits"
        refuse_rows((column < 0) | (column > 1), f"is not between 0 and 1; {remedy}", path)
        if not has_labels and len(column) > 2 and sums_to_one(column[None])[0]:
            warn(f"{path}: took each number for a row with two classes. {one_row}.", InputWarning)
