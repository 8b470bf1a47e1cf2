"""Labels as people write them, by name or by number, as indices of classes. Python and the commands both read so."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from setvalued_torch.errors import InputWarning, LabelWarning, warn
from setvalued_torch.inputs.arrays import NEW_CLASS, as_tensor, one_hot_indices
from setvalued_torch.inputs.classes import Classes, Column, are_text
from setvalued_torch.inputs.frames import is_table
from setvalued_torch.inputs.spelling import is_blank, listed, parse_number, parse_whole_number

IGNORE_INDEX = -100
IGNORED, BLANK = NEW_CLASS + 1, NEW_CLASS + 2
"""In place of an index: for a label that says to leave its row out, and for one that is missing."""


def label_number(text: str) -> int | None:
    return {"false": 0, "true": 1}.get(text.casefold(), parse_whole_number(text))


def counted_labels(labels: Column) -> list[str]:
    return [text for text in labels.texts if label_number(text) != IGNORE_INDEX and not is_blank(text)]


class LabelReadings:
    """What labels may stand for among `count` classes, of which class i had the column `columns[i]`.

    Words are "names". Numbers may also be positions among the "columns", or in the "list" of classes.
    """

    def __init__(
        self, labels: Any, classes: Classes, count: int, ignored: Collection[int], columns: Sequence[int] | None = None
    ) -> None:
        self._column, self._count = Column.of(labels), count
        words = (text for text in counted_labels(self._column) if parse_number(text) is None)
        self._classes = classes = classes.around(next(words, ""))
        self._numbers = [label_number(text) for text in self._column.texts]
        self.are_truths = {"True", "False"}.issuperset(counted_labels(self._column))
        self.are_named_by_numbers = classes.are_numbers and classes.names != Classes(range(count)).names
        named, positions = [], []
        for text, number in zip(self._column.texts, self._numbers, strict=True):
            no_class = IGNORED if number in ignored else BLANK if is_blank(text) else NEW_CLASS
            index = None if no_class == IGNORED else classes.index(text)
            named.append(no_class if index is None else index)
            positions.append(number if no_class != IGNORED and number in range(count) else no_class)
        class_of = np.argsort(range(count) if columns is None else columns)
        by_column = [int(class_of[place]) if place >= 0 else place for place in positions]  # type: ignore[operator]
        self.ways: dict[str, list[Any]] = {"names": named, "columns": by_column, "list": positions}
        if any(number is None and index != BLANK for number, index in zip(self._numbers, named, strict=True)):
            # Among words, a number that names no class is a position.
            mixed = [other if own == NEW_CLASS else own for own, other in zip(named, by_column, strict=True)]
            self.ways = {"names": named if self.are_named_by_numbers else mixed}

    def indices(self, way: str) -> np.ndarray:
        return self._column.as_numbers(self.ways[way])

    def unknown(self, way: str) -> list[str]:
        return [text for text, index in zip(self._column.texts, self.ways[way], strict=True) if index == NEW_CLASS]

    def accept_new_classes(self) -> bool:
        """Warn and agree, if the unknown names stand for classes that the classifier lacks, and not for a mistake."""
        unknown, classes = self.unknown("names"), self._classes
        may_be_positions = "columns" in self.ways and not self.unknown("columns")
        are_names = classes.have_numbers or all(parse_number(text) is None for text in unknown)
        if may_be_positions or not are_names or max(self.ways["names"]) < 0 or any(map(self._fault_of_form, unknown)):
            return False
        warn(
            f"{self._column.rows_with(unknown).sum():,} rows count as misses, since no set can hold their labels "
            f"({listed(unknown)}): {unknown[0][:80]!r} {classes.why_not(unknown[0])}. If it is misspelt, mend it; "
            "if it stands for no label, leave it blank.",
            LabelWarning,
        )
        return True

    def fault(self, way: str, remedy_for_names: str, remedy_for_numbers: str = "") -> str:
        """What to say of the first unknown label, after the word "label"."""
        label, count = self.unknown(way)[0], self._count
        start = f"{label[:80]!r} in row {self._column.first_row(label)} (counted from 0)"
        if fault := self._fault_of_form(label):
            return f"{start} {fault}."
        if parse_number(label) is not None and not (way == "names" and self._classes):
            counts_from_one = parse_number(label) == count and 0 not in self._numbers
            remedy = (
                "if they are counted from 1, subtract 1"
                if counts_from_one
                else f"mend it, or leave it blank if the class is not known{remedy_for_numbers}"
            )
            return f"{start} is not one of the {count} classes, which are numbered 0 to {count - 1}; {remedy}."
        cause = self._classes.why_not(label) if self._classes else "is a name, but the classes have none"
        return f"{start} {cause}. {remedy_for_names}"

    def _fault_of_form(self, label: str) -> str | None:
        if len(self._classes.find(label)) > 1:
            return "names two classes; give indices instead"
        parts = re.findall(r"[^\s,;|\[\]()'\"]+", label[:200]) if parse_number(label) is None else []
        if len(parts) > 1 and all(parse_number(part) is not None or self._classes.find(part) for part in parts):
            return "has several classes; such multi-label targets need multilabel=True, or --multilabel"
        return None


def label_indices(
    labels: Any, names: Sequence[Any], ignore_index: int, *, is_whole: bool, allows_new: bool = False
) -> np.ndarray:
    """Labels in Python, as positions among the classes `names`. A blank label gets `ignore_index`.

    Numbers are positions already, unless the classes are named by numbers. Numbers that name no class may then still
    be positions, but only if `is_whole` says that these are all the labels, since one batch of a stream must not be
    read differently from the others. With `allows_new`, a name that is no class gets `NEW_CLASS`.
    """
    classes = Classes.headed(names)
    if (one_hot := _from_one_hot(labels, classes)) is not None:
        return one_hot
    readings = LabelReadings(labels, classes, len(names), [ignore_index])
    is_truth = readings.are_truths
    ways = ["names", "columns"] if is_whole or is_truth or not classes.have_numbers else ["names"]
    ways = ways if classes.are_numbers or is_truth or are_text(labels) else ["columns"]
    ways = [way for way in ways if way in readings.ways] or ["names"]
    way = next((way for way in ways if not readings.unknown(way)), ways[0])
    if readings.unknown(way) and not (allows_new and way == "names" and readings.accept_new_classes()):
        remedy = "Name the columns as the labels are spelt, or pass the scores' .to_numpy() and class indices."
        raise ValueError(f"The label {readings.fault(way, remedy)}")
    indices = readings.indices(way)
    if blank := np.count_nonzero(indices == BLANK):
        warn(f"Left out {blank:,} rows that have no label.", InputWarning)
    return np.where((indices == BLANK) | (indices == IGNORED), ignore_index, indices)


def _from_one_hot(labels: Any, classes: Classes) -> np.ndarray | None:
    """A table of them goes by its headings, since pandas.get_dummies sorts those."""
    if getattr(labels, "shape", ())[1:] != (len(classes),) or (not is_table(labels) and are_text(labels)):
        return None
    order = classes.order_in(Classes.headed(list(labels.columns))) if is_table(labels) else None
    indices = one_hot_indices(as_tensor("labels", labels).cpu()[:, order or slice(None)], dim=1)
    return None if indices is None else indices.numpy()


def as_labelled(names: list[Any], labels: Any) -> list[Any]:
    """The names of a table's columns; or their numbers, if the labels can only be those, as 1 to 5 under prob_1..."""
    classes, occurring = Classes.headed(names), Classes.occurring(counted_labels(Column.of(labels)))
    if classes.are_numbers or not occurring.are_numbers or int(occurring.names[-1]) != len(names):
        return names
    spelt = classes.as_spelt_in(occurring.names)
    return list(map(parse_whole_number, spelt.names)) if spelt.are_numbers else names
