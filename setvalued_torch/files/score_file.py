"""Read a score file of any format into a checked `ScoreFile`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import is_array_file, vector_of
from setvalued_torch.files.binary_scores import add_second_column
from setvalued_torch.files.class_counts import checked_class_counts, read_class_counts
from setvalued_torch.files.class_order import ClassList, ClassOrder, listed_classes, matched_by_number, order_classes
from setvalued_torch.files.label_files import Pairing, RowsToLabel, read_pairings
from setvalued_torch.files.label_warnings import (
    warn_of_predicted_labels,
    warn_of_stray_columns,
    warn_of_unpaired_labels,
)
from setvalued_torch.files.labels import IGNORE_INDEX, LabelColumn, LabelReader, label_number
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.raw_scores import RawScores, check_scores
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.row_groups import numbered_strata
from setvalued_torch.files.score_arrays import checked_votes, parsed_provenance, read_score_arrays
from setvalued_torch.files.score_table import read_score_table
from setvalued_torch.inputs.limits import LimitError

__all__ = ["IGNORE_INDEX", "ScoreFile", "read_scores"]


@dataclass(frozen=True)
class ScoreFile:
    """N rows of scores for L classes, and whatever else the file says about them.

    Attributes:
        files: The rows' file names or ids.
        strata: Indices into `stratum_names`, which are None where the file has the numbers from 0.
        class_counts: How many training examples each class had.
        unused: The columns or arrays that were left out.
        placeholder: What stands in the place of every label, as in a test split.
        column_facts: What a calibration must remember to read later columns as these were read.
    """

    path: Path
    scores: Tensor
    from_logits: bool
    labels: Tensor | None
    class_names: list[str] | None
    files: list[str] | None
    groups: np.ndarray | None
    votes: Tensor | None
    provenance: dict[str, Any]
    strata: Tensor | None = None
    stratum_names: list[str] | None = None
    class_counts: Tensor | None = None
    unused: list[str] = field(default_factory=list)
    placeholder: str | None = None
    column_facts: dict[str, Any] = field(default_factory=dict)

    def require_labels(self, purpose: str) -> Tensor:
        if self.placeholder is not None:
            raise ValueError(
                f"{purpose} needs labels, and those for {self.path} are all {self.placeholder or 'empty'}; "
                "give the true ones with --labels FILE or --label-column."
            )
        if self.labels is None:
            remedy = "add an array named labels (in a table, a column headed label)"
            if self.unused:
                remedy = f"--label-column with one of: {listed(self.unused)}"
            raise ValueError(f"{purpose} needs labels, and {self.path} has none; give --labels FILE, or {remedy}.")
        return self.labels


def read_scores(
    path: Path, reading: ReadingOptions | None = None, *, with_labels: bool = True, fitted: ClassList | None = None
) -> ScoreFile:
    """Read and check a score file.

    Without `with_labels`, the file's own labels are not looked at, so a placeholder does no harm. With the classes
    that a calibration was `fitted` on, the columns are matched to them by name, and put in their order.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give a score file (.npz, .npy, .pt, .csv or .parquet).")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a score file; `setvalued logits` makes one.")
    reading = reading or ReadingOptions()
    has_own_labels = with_labels and reading.labels is None
    try:
        given = listed_classes(reading.class_names, None) if reading.class_names else None
        if is_array_file(path):
            raw = read_score_arrays(path, reading, with_labels=has_own_labels)
        else:
            raw = read_score_table(path, reading, _known_names(fitted, given), with_labels=has_own_labels)
        with _naming_guessed_columns(raw):
            file = _checked(raw, reading, given, fitted, path)
    except MemoryError:
        raise ValueError(f"{path} does not fit in this machine's memory; give fewer rows at a time.") from None
    if reading.report and raw.notes:
        reading.report(f"{path}: {'; '.join(raw.notes)}")
    return file


@contextmanager
def _naming_guessed_columns(raw: RawScores) -> Iterator[None]:
    """Add to an error which columns were taken for what, since a wrong guess may have caused it."""
    try:
        yield
    except ValueError as error:
        if raw.are_columns_guessed and raw.unused and not isinstance(error, LimitError | UnicodeError):
            error.args = (f"{error} (Took {raw.notes[0]}.)",)
        raise


def _checked(
    raw: RawScores, reading: ReadingOptions, given: ClassList | None, fitted: ClassList | None, path: Path
) -> ScoreFile:
    n_classes = max(2, raw.scores.shape[1])
    if reading.class_names and len(_known_names(given) or ()) == n_classes + 1:  # The first line may be a heading.
        given = listed_classes(reading.class_names, n_classes)
    named = [raw.classes, *(each.classes for each in (given, fitted) if each)]
    index = NameIndex(*(names for classes in named if classes for names in classes.spellings))
    pairings = _pairings(raw, reading, index)
    label_column = LabelColumn.of(pairings[0].labels, reading.labels or path) if pairings else None
    if (placeholder := label_column.placeholder(index) if label_column else None) is not None:
        pairings, label_column = [], None
    if raw.scores.shape[1] == 1:
        add_second_column(raw, given, fitted, label_column, path)
    elif raw.classes and label_column:
        raw.classes = raw.classes.as_spelt_in([text for text in label_column.texts if label_number(text) is None])
    own = ClassList(raw.classes, path, raw.column_numbers)
    if fitted and not given:
        own, fitted = matched_by_number(own, fitted)
    classes = order_classes(n_classes, own, given, fitted)
    if classes.moves_columns:
        raw.scores = raw.scores.take(classes.order, axis=1)
        raw.notes.append(f"columns put in the order {listed(classes.names or [])}")
    scores, arrays = raw.scores, raw.arrays
    check_scores(scores, raw.kind, path)

    labels = _labels(raw, pairings, classes, reading, path) if pairings else None
    if labels is not None and not _known_names(given, fitted):
        warn_of_stray_columns(raw, labels, classes.names, path)
    groups, strata = (_per_row(raw, name, path) for name in ("groups", "strata"))
    stratum_indices, stratum_names = numbered_strata(strata, path)
    return ScoreFile(
        path=path,
        scores=torch.from_numpy(scores),
        from_logits=raw.kind == "logits",
        labels=None if labels is None else torch.from_numpy(labels),
        class_names=classes.names,
        files=raw.ids,
        groups=groups,
        votes=checked_votes(arrays["votes"], scores.shape, path)[:, classes.order] if "votes" in arrays else None,
        provenance=parsed_provenance(arrays.get("provenance"), path),
        strata=stratum_indices,
        stratum_names=stratum_names,
        class_counts=_class_counts(raw, classes, reading, path),
        unused=raw.unused,
        placeholder=placeholder,
        column_facts=_column_facts(raw, classes),
    )


def _column_facts(raw: RawScores, classes: ClassOrder) -> dict[str, Any]:
    if numbers := raw.column_numbers:
        return {"column_numbers": [int(numbers[column]) for column in classes.order]}
    return {"scored_class": raw.scored_class} if raw.scored_class else {}


def _labels(
    raw: RawScores, pairings: list[Pairing], classes: ClassOrder, reading: ReadingOptions, path: Path
) -> np.ndarray:
    # A file of our own format numbers its labels by its columns, whatever its classes are called.
    usual = "columns" if reading.labels is None and "format_version" in raw.arrays else None
    source = reading.labels or path
    reader = LabelReader(raw.scores, classes, reading.numeric_labels or usual, source, reading.ignore_index)
    labels, pairing, meaning = reader.indices(pairings)
    if reading.labels and (raw.notes or pairing != "in order"):
        raw.notes.append(f"labels from {reading.labels}, {pairing}")
    if meaning:
        raw.notes.append(f"the labels are {meaning}")
    if reading.labels and pairing == "in order":
        warn_of_unpaired_labels(raw, labels, source)
    if reading.label_column is None:
        warn_of_predicted_labels(raw, labels, classes, path)
    return labels


def _per_row(raw: RawScores, name: str, path: Path) -> np.ndarray | None:
    array = raw.arrays.get(name)
    return None if array is None else vector_of(array, len(raw.scores), name, "rows", path)


def _class_counts(raw: RawScores, classes: ClassOrder, reading: ReadingOptions, path: Path) -> Tensor | None:
    if reading.class_counts:
        return read_class_counts(reading.class_counts, classes)
    counts = raw.arrays.get("class_counts")
    return None if counts is None else checked_class_counts(counts, len(classes.order), path)[classes.order]


def _known_names(*lists: ClassList | None) -> list[str] | None:
    return next((each.classes.names for each in lists if each and each.classes), None)


def _pairings(raw: RawScores, reading: ReadingOptions, index: NameIndex) -> list[Pairing]:
    if reading.labels is None:
        return [] if raw.labels is None else [Pairing(raw.labels, "in order")]
    return read_pairings(
        reading.labels,
        RowsToLabel(len(raw.scores), raw.ids, raw.row_numbers, raw.spare, index),
        reading,
    )
