"""Turn labels of any spelling into class indices. Where they can be read in two ways, the scores decide."""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files import imagenet
from setvalued_torch.files.cells import parse_number, parse_whole_number
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.label_files import Pairing
from setvalued_torch.files.names import NameIndex, loose_form
from setvalued_torch.files.reading_options import NUMERIC_LABELS

IGNORE_INDEX = -100
_NO_CLASS = -1
_DEVIATIONS = 3
_ROWS_TO_TELL = 50


class LabelColumn(NamedTuple):
    """Row i has the label `texts[positions[i]]`."""

    texts: list[str]
    positions: np.ndarray

    @classmethod
    def of(cls, labels: Sequence[str] | np.ndarray, source: Path) -> "LabelColumn":
        if not isinstance(labels, np.ndarray):
            place_of = {text: place for place, text in enumerate(sorted(set(labels)))}
            return cls(list(place_of), np.array([place_of[text] for text in labels], dtype=np.int64))
        if labels.dtype.kind not in "biufU":
            raise ValueError(f"{source}: labels must be whole numbers or class names, not {labels.dtype}.")
        distinct, positions = np.unique(labels, return_inverse=True)
        return cls([str(label) for label in distinct], positions)

    @property
    def counted(self) -> list[str]:
        return [text for text in self.texts if label_number(text) != IGNORE_INDEX]

    def placeholder(self, classes: NameIndex) -> str | None:
        """The first label, if all are -1 or missing, and none of them names a class."""
        texts = self.counted
        are_blank = all(label_number(text) == -1 or text.strip() in ("", "nan") for text in texts)
        is_class = are_blank and any(classes.find(str(label_number(text) or text)) for text in texts if text)
        return texts[0] if texts and are_blank and not is_class else None


def label_number(text: str) -> int | None:
    return {"false": 0, "true": 1}.get(text.casefold(), parse_whole_number(text))


class LabelReader:
    """Reads the labels in `source` for `scores`, whose columns are already as `classes` has them."""

    def __init__(
        self, scores: np.ndarray, classes: ClassOrder, numeric_labels: str | None, source: Path, ignored: int | None
    ) -> None:
        self._scores, self._classes, self._numeric_labels, self._source = scores, classes, numeric_labels, source
        is_no_position = ignored is not None and not 0 <= ignored < scores.shape[1]
        self._ignored = {IGNORE_INDEX, ignored} if is_no_position else {IGNORE_INDEX}
        self._n_classes = scores.shape[1]
        self._names = NameIndex(*classes.spellings)
        numbers = [parse_whole_number(name) for name in classes.names or ()]
        self._are_named_by_numbers = bool(numbers) and None not in numbers and numbers != list(range(len(numbers)))

    def indices(self, pairings: Sequence[Pairing]) -> tuple[np.ndarray, str, str | None]:
        """Each row's class; how the labels were paired with the rows; and what they mean, where there was a choice."""
        readings = [self._readings(LabelColumn.of(pairing.labels, self._source)) for pairing in pairings]
        chosen = 0
        for other in range(1, len(pairings)):
            if all(
                any(self._beats(ours, theirs) for ours in readings[other].values()) for theirs in readings[0].values()
            ):
                chosen = other
                warn(
                    f"{self._source}: took the labels {pairings[other].how}, since the scores fit them far better so "
                    f"than {pairings[0].how}. Ids on both sides, under the heading id, would leave no doubt.",
                    LabelWarning,
                )
        way = self._likeliest(readings[chosen])
        labels = readings[chosen][way]
        self._check_fit(labels, pairings[chosen])
        return labels, pairings[chosen].how, NUMERIC_LABELS[way] if len(readings[chosen]) > 1 else None

    def _check_fit(self, labels: np.ndarray, pairing: Pairing) -> None:
        """Check an uncertain pairing: the labels must fit their own rows better than they fit other rows."""
        if not (pairing.is_guess or (pairing.is_doubtful and len(labels) >= _ROWS_TO_TELL)):
            return
        if all(self._beats(labels, np.roll(labels, step)) for step in (1, len(labels) // 2)):
            return
        if pairing.is_guess:
            raise ValueError(
                f"{self._source} has labels for other rows too, and those {pairing.how} do not fit the "
                "scores; give the scores ids (--id-column), or one label for each row."
            )
        warn(
            f"{self._source}: the labels were taken in order, and fit the scores no better than chance. "
            "If the rows are in another order, give the scores the same ids (--id-column).",
            LabelWarning,
        )

    def _likeliest(self, readings: dict[str, np.ndarray]) -> str:
        for way, labels in readings.items():
            if all(self._beats(labels, other) for other in readings.values() if other is not labels):
                return way
        first, second, *_ = readings
        warn(
            f"{self._source}: the labels could be {NUMERIC_LABELS[first]}, or {NUMERIC_LABELS[second]}, and the "
            f"scores do not tell. Took the former; say which with --numeric-labels {first} or {second}.",
            LabelWarning,
        )
        return first

    def _readings(self, labels: LabelColumn) -> dict[str, np.ndarray]:
        """Each row's class, for each distinct way of reading the labels in which all of them are classes."""
        numbers = [label_number(text) for text in labels.texts]
        named = [self._by_name(text, number) for text, number in zip(labels.texts, numbers, strict=True)]
        positions = [self._by_position(number) for number in numbers]
        class_of_column = np.argsort(self._classes.order)
        by_column = [int(class_of_column[place]) if place >= 0 else place for place in positions]
        ways = {"names": named, "columns": by_column, "list": positions}
        if None in numbers:  # Where some labels are words, a number that names no class is a position.
            mixed = [own if own != _NO_CLASS else other for own, other in zip(named, by_column, strict=True)]
            ways = {"names": named if self._are_named_by_numbers else mixed}
        elif self._numeric_labels is not None:
            ways = {self._numeric_labels: ways[self._numeric_labels]}

        by_row = {way: np.array(classes, dtype=np.int64)[labels.positions] for way, classes in ways.items()}
        whole = [way for way, classes in ways.items() if _NO_CLASS not in classes]
        if "names" in ways and "names" not in whole and max(named) >= 0:
            # If the labels fit far better as names, report the one that is no name rather than read all as positions.
            whole = [way for way in whole if not self._beats(by_row["names"], by_row[way])]
        if not whole:
            faulty = [way for way, classes in ways.items() if _NO_CLASS in classes]
            blamed = "columns" if "columns" in faulty and not self._are_named_by_numbers else faulty[0]
            place = ways[blamed].index(_NO_CLASS)
            raise ValueError(
                f"{self._source}: the label {labels.texts[place][:80]!r} in row {np.argmax(labels.positions == place)} "
                f"(counted from 0) {self._fault(labels.texts[place], blamed)}."
            )
        return {way: by_row[way] for index, way in enumerate(whole) if all(ways[way] != ways[w] for w in whole[:index])}

    def _by_name(self, text: str, number: int | None) -> int:
        found = self._names.find(text) or (self._names.find(str(number)) if number is not None else [])
        if not found and self._is_imagenet and imagenet.WORDNET_ID.fullmatch(text):
            return imagenet.wordnet_indices().get(text, _NO_CLASS)
        return found[0] if len(found) == 1 else self._when_no_class(number)

    def _by_position(self, number: int | None) -> int:
        return number if number is not None and 0 <= number < self._n_classes else self._when_no_class(number)

    def _when_no_class(self, number: int | None) -> int:
        return IGNORE_INDEX if number in self._ignored else _NO_CLASS

    @cached_property
    def _is_imagenet(self) -> bool:
        first = loose_form(self._classes.names[0]) if self._classes.names else "0"
        return self._n_classes == imagenet.N_CLASSES and (first == "0" or first.startswith("tench"))

    @cached_property
    def _best(self) -> np.ndarray:
        return self._scores.argmax(axis=1)

    def _beats(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        """Whether `ours` matches the best score significantly more often than `theirs`, by a sign test."""
        ours_hit, theirs_hit = ours == self._best, theirs == self._best
        wins, losses = np.count_nonzero(ours_hit & ~theirs_hit), np.count_nonzero(theirs_hit & ~ours_hit)
        return bool(wins - losses > _DEVIATIONS * math.sqrt(wins + losses))

    def _fault(self, label: str, way: str) -> str:
        names, n_classes = self._classes.names, self._n_classes
        if not label.strip() or label == "nan":
            return f"is missing; fill it in, or write {IGNORE_INDEX} to leave the row out"
        if len(self._names.find(label)) > 1:
            return "names two classes; give indices instead"
        parts = re.findall(r"[^\s,;|\[\]()'\"]+", label[:200])
        if len(parts) > 1 and parse_number(label) is None and all(p.isdecimal() or self._names.find(p) for p in parts):
            return "has several classes; a row has one true class, so multi-label targets do not fit"
        if parse_number(label) is not None and not (way == "names" and self._are_named_by_numbers):
            hint = "; if they are counted from 1, subtract 1" if parse_number(label) == n_classes else ""
            return f"is not one of the {n_classes} classes, which are numbered 0 to {n_classes - 1}{hint}"
        if names is None:
            return "is a name, but the classes have none; list them in column order in a file for --class-names"
        nearest = get_close_matches(label[:80], [name[:80] for name in names], n=1)
        return "is not one of the class names" + (f"; the nearest is {nearest[0]!r}" if nearest else "")
