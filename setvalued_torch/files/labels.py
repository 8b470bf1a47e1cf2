"""Choose how a score file's labels go with its rows and classes: as told, or else as the scores bear out."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files import imagenet
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.label_files import Pairing
from setvalued_torch.files.reading_options import NUMERIC_LABELS
from setvalued_torch.inputs.classes import Classes, Column
from setvalued_torch.inputs.labels import IGNORE_INDEX, LabelReadings, label_number
from setvalued_torch.inputs.plausibility import beats, shuffled
from setvalued_torch.inputs.spelling import is_blank, words


def placeholder_in(labels: Column, classes: Classes) -> str | None:
    """The first label, if all are -1 or missing, and none of them names a class."""
    texts = [text for text in labels.texts if label_number(text) != IGNORE_INDEX]
    are_void = all((label_number(text) == -1 or is_blank(text)) and not classes.find(text) for text in texts)
    return texts[0] if texts and are_void else None


class ReadLabels(NamedTuple):
    """Each row's class; how rows were paired; the ways of `NUMERIC_LABELS` that agree, and whether others do not."""

    indices: np.ndarray
    how: str
    ways: list[str]
    had_rivals: bool


class LabelReader:
    """Reads the labels in `source` for `scores`, whose columns are already as `order` has them.

    Labels that are numbers are read in one of the `ways`, or in any if there are none. Labels that are `judged`
    against a calibration may name a class that it lacks.
    """

    def __init__(
        self, scores: np.ndarray, order: ClassOrder, source: Path, *, ways: list[str], ignored: int | None, judged: bool
    ) -> None:
        self._best, self._order, self._source = scores.argmax(axis=1), order, source
        self._ways, self._is_judged = ways, judged
        is_class = ignored is None or 0 <= ignored < scores.shape[1] or order.classes.find(str(ignored))
        self._ignored = [IGNORE_INDEX] if ignored is None or is_class else [IGNORE_INDEX, ignored]

    def read(self, pairings: Sequence[Pairing]) -> ReadLabels:
        pairing, readings = pairings[0], self._readings(pairings[0])
        for other, theirs in ((other, self._readings(other)) for other in pairings[1:]):
            if all(any(self._beats(new, old) for new in theirs.values()) for old in readings.values()):
                warn(
                    f"{self._source}: took the labels {other.how}, since the scores fit them far better so than "
                    f"{pairing.how}. Ids on both sides, under the heading id, would leave no doubt.",
                    LabelWarning,
                )
                pairing, readings = other, theirs
        labels = readings[self._likeliest(readings)]
        if pairing.is_guess and not self._beats(labels, shuffled(labels)):
            raise ValueError(
                f"{self._source} has labels for other rows too, and those {pairing.how} do not fit the "
                "scores; give the scores ids (--id-column), or one label for each row."
            )
        ways = [way for way, theirs in readings.items() if np.array_equal(theirs, labels)]
        return ReadLabels(labels, pairing.how, ways, len(ways) < len(readings))

    def _likeliest(self, readings: dict[str, np.ndarray]) -> str:
        def rivals(way: str) -> list[str]:
            return [other for other, theirs in readings.items() if not np.array_equal(theirs, readings[way])]

        first = next(iter(readings))
        clear = (way for way in readings if all(self._beats(readings[way], readings[other]) for other in rivals(way)))
        way = next(clear, None)
        # Against a calibration, the reading that fits better may be the one that hides a broken classifier.
        if way is None or (self._is_judged and first == "names" != way):
            way, doubt = (first, "the scores do not tell") if way is None else (way, "the calibration does not say")
            other = rivals(way)[0]
            warn(
                f"{self._source}: the labels could be {NUMERIC_LABELS[way]}, or {NUMERIC_LABELS[other]}, and {doubt}. "
                f"Took the former; say which with --numeric-labels {way} or {other}.",
                LabelWarning,
            )
        return way

    def _readings(self, pairing: Pairing) -> dict[str, np.ndarray]:
        """Each row's class, for each way of reading the labels in which all of them are classes."""
        classes, columns = self._order.classes, self._order.columns
        is_imagenet = len(columns) == imagenet.N_CLASSES and (
            not classes or words(classes.names[0])[0] in ("0", "tench")
        )
        if is_imagenet and imagenet.WORDNET_ID.fullmatch(str(pairing.labels[0])):
            classes = Classes(*classes.spellings, imagenet.wordnet_indices())
        labels = LabelReadings(pairing.labels, classes, len(columns), self._ignored, columns)
        ways = [way for way in labels.ways if way in self._ways] or labels.ways
        by_way = {way: labels.indices(way) for way in ways}
        whole = {way: indices for way, indices in by_way.items() if not labels.unknown(way)}
        if "names" in by_way and "names" not in whole:
            # If the labels fit far better as names, report the one that is no name rather than read all as positions.
            whole = {way: indices for way, indices in whole.items() if not self._beats(by_way["names"], indices)}
        if whole:
            return whole
        faulty = [way for way in by_way if labels.unknown(way)]
        blamed = min(
            faulty, key=lambda way: (len(labels.unknown(way)), (way == "names") != labels.are_named_by_numbers)
        )
        if self._is_judged and list(by_way) == ["names"] and labels.accept_new_classes():
            return by_way
        remedy = "Mend it, or list each column's class for --class-names" + ", or drop its rows" * (not self._is_judged)
        remedy += ", or give --numeric-labels columns if the labels are positions" * ("columns" in labels.ways)
        if_new = "; to count a new class's rows as misses, give it a name in place of the number" * self._is_judged
        raise ValueError(f"{self._source}: the label {labels.fault(blamed, remedy + '.', if_new)}")

    def _beats(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        return beats(ours == self._best, theirs == self._best)
