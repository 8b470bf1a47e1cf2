"""One checked form for a score file, whatever its format."""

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
from setvalued_torch.files.class_order import Arrangement, ClassList, arrange, listed_classes, matched_by_number
from setvalued_torch.files.label_files import Pairing, RowsToLabel, read_pairings
from setvalued_torch.files.label_warnings import (
    warn_of_predicted_labels,
    warn_of_stray_columns,
    warn_of_unpaired_labels,
)
from setvalued_torch.files.labels import IGNORE_INDEX, LabelColumn, LabelReader, label_number
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.raw_scores import Contents, check_scores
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
            contents = read_score_arrays(path, reading, with_labels=has_own_labels)
        else:
            contents = read_score_table(path, reading, _known_names(fitted, given), with_labels=has_own_labels)
        with _telling_columns(contents):
            file = _checked(contents, reading, given, fitted, path)
    except MemoryError:
        raise ValueError(f"{path} does not fit in this machine's memory; give fewer rows at a time.") from None
    if reading.report and contents.notes:
        reading.report(f"{path}: {'; '.join(contents.notes)}")
    return file


@contextmanager
def _telling_columns(contents: Contents) -> Iterator[None]:
    """A wrong guess at the columns may be what caused an error."""
    try:
        yield
    except ValueError as error:
        if contents.are_columns_guessed and contents.unused and not isinstance(error, LimitError | UnicodeError):
            error.args = (f"{error} (Took {contents.notes[0]}.)",)
        raise


def _checked(
    contents: Contents, reading: ReadingOptions, given: ClassList | None, fitted: ClassList | None, path: Path
) -> ScoreFile:
    n_classes = max(2, contents.scores.shape[1])
    if reading.class_names and len(_known_names(given) or ()) == n_classes + 1:  # The first line may be a heading.
        given = listed_classes(reading.class_names, n_classes)
    named = [contents.classes, *(each.classes for each in (given, fitted) if each)]
    index = NameIndex(*(names for classes in named if classes for names in classes.spellings))
    pairings = _pairings(contents, reading, index)
    spelt = LabelColumn.of(pairings[0].labels, reading.labels or path) if pairings else None
    if (placeholder := spelt.placeholder(index) if spelt else None) is not None:
        pairings, spelt = [], None
    if contents.scores.shape[1] == 1:
        add_second_column(contents, given, fitted, spelt, path)
    elif contents.classes and spelt:
        contents.classes = contents.classes.as_spelt_in([text for text in spelt.texts if label_number(text) is None])
    own = ClassList(contents.classes, path, contents.column_numbers)
    if fitted and not given:
        own, fitted = matched_by_number(own, fitted)
    classes = arrange(n_classes, own, given, fitted)
    if classes.moves_columns:
        contents.scores = contents.scores.take(classes.order, axis=1)
        contents.notes.append(f"columns put in the order {listed(classes.names or [])}")
    scores, arrays = contents.scores, contents.arrays
    check_scores(scores, contents.kind, path)

    labels = _labels(contents, pairings, classes, reading, path) if pairings else None
    if labels is not None and not _known_names(given, fitted):
        warn_of_stray_columns(contents, labels, classes.names, path)
    groups, strata = (_per_row(contents, name, path) for name in ("groups", "strata"))
    stratum_indices, stratum_names = numbered_strata(strata, path)
    return ScoreFile(
        path=path,
        scores=torch.from_numpy(scores),
        from_logits=contents.kind == "logits",
        labels=None if labels is None else torch.from_numpy(labels),
        class_names=classes.names,
        files=contents.ids,
        groups=groups,
        votes=checked_votes(arrays["votes"], scores.shape, path)[:, classes.order] if "votes" in arrays else None,
        provenance=parsed_provenance(arrays.get("provenance"), path),
        strata=stratum_indices,
        stratum_names=stratum_names,
        class_counts=_class_counts(contents, classes, reading, path),
        unused=contents.unused,
        placeholder=placeholder,
        column_facts=_column_facts(contents, classes),
    )


def _column_facts(contents: Contents, classes: Arrangement) -> dict[str, Any]:
    if numbers := contents.column_numbers:
        return {"column_numbers": [int(numbers[column]) for column in classes.order]}
    return {"scored_class": contents.scored_class} if contents.scored_class else {}


def _labels(
    contents: Contents, pairings: list[Pairing], classes: Arrangement, reading: ReadingOptions, path: Path
) -> np.ndarray:
    # A file of our own format numbers its labels by its columns, whatever its classes are called.
    usual = "columns" if reading.labels is None and "format_version" in contents.arrays else None
    source = reading.labels or path
    reader = LabelReader(contents.scores, classes, reading.numeric_labels or usual, source, reading.ignore_index)
    labels, pairing, meaning = reader.indices(pairings)
    if reading.labels and (contents.notes or pairing != "in order"):
        contents.notes.append(f"labels from {reading.labels}, {pairing}")
    if meaning:
        contents.notes.append(f"the labels are {meaning}")
    if reading.labels and pairing == "in order":
        warn_of_unpaired_labels(contents, labels, source)
    if reading.label_column is None:
        warn_of_predicted_labels(contents, labels, classes, path)
    return labels


def _per_row(contents: Contents, name: str, path: Path) -> np.ndarray | None:
    array = contents.arrays.get(name)
    return None if array is None else vector_of(array, len(contents.scores), name, "rows", path)


def _class_counts(contents: Contents, classes: Arrangement, reading: ReadingOptions, path: Path) -> Tensor | None:
    if reading.class_counts:
        return read_class_counts(reading.class_counts, classes)
    counts = contents.arrays.get("class_counts")
    return None if counts is None else checked_class_counts(counts, len(classes.order), path)[classes.order]


def _known_names(*lists: ClassList | None) -> list[str] | None:
    return next((each.classes.names for each in lists if each and each.classes), None)


def _pairings(contents: Contents, reading: ReadingOptions, index: NameIndex) -> list[Pairing]:
    if reading.labels is None:
        return [] if contents.labels is None else [Pairing(contents.labels, "in order")]
    return read_pairings(
        reading.labels,
        RowsToLabel(len(contents.scores), contents.ids, contents.row_numbers, contents.spare, index),
        reading,
    )
