"""Read a score file of any format into a checked `ScoreFile`."""

from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import warn
from setvalued_torch.files import plausibility
from setvalued_torch.files.arrays import is_array_file, vector_of
from setvalued_torch.files.binary_scores import add_second_column
from setvalued_torch.files.class_counts import class_counts_for
from setvalued_torch.files.class_names import read_class_names
from setvalued_torch.files.class_order import ClassList, ClassOrder, matched_by_number, order_classes
from setvalued_torch.files.label_files import Pairing, RowsToLabel, read_pairings
from setvalued_torch.files.labels import LabelReader, ReadLabels, placeholder_in
from setvalued_torch.files.multilabel import MultilabelReader
from setvalued_torch.files.raw_scores import check_scores, mask_padding
from setvalued_torch.files.reading_options import NUMERIC_LABELS, ReadingOptions, StoredReading
from setvalued_torch.files.score_arrays import checked_votes, parsed_provenance, read_score_arrays
from setvalued_torch.files.score_table import read_score_table
from setvalued_torch.inputs.classes import Classes, Column
from setvalued_torch.inputs.labels import BLANK, IGNORE_INDEX, IGNORED, counted_labels, label_number
from setvalued_torch.inputs.limits import LimitError
from setvalued_torch.inputs.named_values import strata_in, stratum_indices
from setvalued_torch.inputs.plausibility import PADDING, MultilabelWatch
from setvalued_torch.inputs.spelling import listed, parse_number


@dataclass(frozen=True)
class ScoreFile:
    """N rows of scores for L classes, and whatever else the file says about them.

    Attributes:
        labels: `IGNORE_INDEX` for a row that is to be left out, or whose label `is_blank`. With `multilabel`,
            they are 1, 0 or that in the shape of the scores.
        files: The rows' file names or ids.
        strata: Indices into `stratum_names`, which are None where the file has the numbers from 0.
        class_counts: How many training examples each class had.
        unused: The columns or arrays that were left out, with the likeliest to hold labels first.
        unused_fractions: As in `RawScores`.
        placeholder: What stands in the place of every label, as in a test split.
        doubt: The warning that was given if the scores and the labels make no sense together.
        metadata: What a calibration must remember to read later files as this one was read.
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
    is_blank: Tensor | None = None
    unused: list[str] = field(default_factory=list)
    unused_fractions: list[str] = field(default_factory=list)
    placeholder: str | None = None
    doubt: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    multilabel: bool = False
    weights: Tensor | None = None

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

    def where(self, kept: np.ndarray) -> "ScoreFile":
        names = "scores", "labels", "groups", "votes", "strata", "is_blank", "weights"
        parts = {name: getattr(self, name) for name in names}
        files = self.files and list(compress(self.files, kept))
        return replace(self, files=files, **{name: part[kept] for name, part in parts.items() if part is not None})

    def summary(self) -> str:
        """The rows, the classes and the accuracy, in which a misreading shows at a glance."""
        rows, classes = self.scores.shape
        text = f"{rows:,} row{'s' * (rows != 1)}"
        if self.multilabel:
            true = "" if self.labels is None else f", {int((self.labels == 1).sum()) / rows:.3g} of them true in a row"
            return f"{text}, {classes:,} label{'s' * (classes != 1)}{true}"
        if self.labels is None or not (count := int((self.labels != IGNORE_INDEX).sum())):
            return f"{text}, {classes:,} classes"
        right = np.count_nonzero(self.scores.numpy().argmax(axis=1) == self.labels.numpy())
        text += f" ({count:,} with a label)" * (count < rows)
        return f"{text}, {classes:,} classes, top-1 accuracy {right / count:.1%}"


def read_scores(
    path: Path, reading: ReadingOptions | None = None, *, with_labels: bool = True, fitted: ClassList | None = None
) -> ScoreFile:
    """Read and check a score file.

    Without `with_labels`, the file's own labels are not looked at, and every row stays. With the classes that a
    calibration was `fitted` on, the file is read as that of the fit was, and its columns are put in their order.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give a score file (.npz, .npy, .pt, .csv or .parquet).")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a score file; `setvalued logits` makes one.")
    try:
        return _Reader(path, reading or ReadingOptions(), fitted, with_labels).read()
    except MemoryError:
        raise ValueError(f"{path} does not fit in this machine's memory; give fewer rows at a time.") from None


class _Reader:
    def __init__(self, path: Path, reading: ReadingOptions, fitted: ClassList | None, with_labels: bool) -> None:
        self._path, self._reading, self._fitted, self._with_labels = path, reading, fitted, with_labels
        self._stored, self._given = fitted.reading if fitted else StoredReading(), self._given_classes(None)
        has_own_labels = with_labels and reading.labels is None and not reading.multilabel
        reading = replace(reading, label_column=None) if reading.multilabel else reading  # It may name many columns.
        if is_array_file(path):
            self._raw = read_score_arrays(path, reading, self._stored, with_labels=has_own_labels)
        else:
            known = next((each.classes for each in (fitted, self._given) if each and each.classes), Classes())
            self._raw = read_score_table(path, reading, self._stored, known, with_labels=has_own_labels)
        count = max(1 if reading.multilabel else 2, self._raw.scores.shape[1])
        if self._given and len(self._given.classes) == count + 1:  # The first line may be a heading.
            self._given = self._given_classes(count)

    def read(self) -> ScoreFile:
        raw, reading = self._raw, self._reading
        is_padding = mask_padding(raw)
        try:
            file = self._with_label_matrix() if reading.multilabel else self._checked(is_padding)
        except ValueError as error:  # A wrong choice of columns may have caused it.
            if raw.unused and reading.score_columns is None and not isinstance(error, LimitError | UnicodeError):
                error.args = (f"{error} (Took {raw.notes[0]}.)",)
            raise
        if self._with_labels and is_padding.any():
            file = file.where(~is_padding)
            raw.notes.append(f"left out {is_padding.sum():,} rows of padding, which are {PADDING} throughout")
        has_blanks = file.is_blank is not None and file.is_blank.any()
        if reading.report and (reading.reports_all or has_blanks or not raw.is_plain or raw.notes[1:]):
            reading.report(f"{self._path}: {'; '.join([file.summary(), *raw.notes])}")
        return file

    def _checked(self, is_padding: np.ndarray) -> ScoreFile:
        raw, reading, path = self._raw, self._reading, self._path
        plausibility.check_for_ranks(raw, path, are_named=reading.score_columns is not None)
        lists = [raw.classes, *(each.classes for each in (self._given, self._fitted) if each)]
        any_class = Classes(*(names for classes in lists for names in classes.spellings))
        pairings = [] if raw.labels is None else [Pairing(raw.labels, "in order")]
        if reading.labels:
            rows = RowsToLabel(len(raw.scores), raw.ids, raw.row_numbers, raw.spare, any_class)
            pairings = read_pairings(reading.labels, rows, reading)
        column = Column.of(pairings[0].labels) if pairings else None
        if (placeholder := placeholder_in(column, any_class) if column else None) is not None:
            pairings, column = [], None
        order = self._in_class_order(column)
        check_scores(raw.scores, raw.kind, path, is_declared=bool(reading.kind) or raw.stored.headings == [raw.kind])

        labels = is_blank = doubt = None
        if read := self._labels(pairings, order):
            doubt = plausibility.warn_of_labels(
                raw, np.where(is_padding, -1, read.indices), order, reading.labels or path
            )
            labels, is_blank = torch.from_numpy(read.indices), torch.from_numpy(read.indices == BLANK)
            labels = labels.masked_fill(is_blank | (labels == IGNORED), IGNORE_INDEX)
        return replace(
            self._file(order, read.ways if read else []),
            labels=labels,
            is_blank=is_blank,
            unused=raw.unused if read else plausibility.likeliest_labels_first(raw, order),
            placeholder=placeholder,
            doubt=doubt,
        )

    def _with_label_matrix(self) -> ScoreFile:
        raw, reading, path = self._raw, self._reading, self._path
        order, labels = self._in_class_order(None), None
        is_declared = bool(reading.kind) or raw.stored.headings == [raw.kind]
        check_scores(raw.scores, raw.kind, path, is_declared=is_declared, multilabel=True)
        if self._with_labels:
            wanted = reading.label_column or (None if reading.labels else self._stored.roles.get("labels"))
            labels = MultilabelReader(raw, order, reading, wanted).labels(path)
            if wanted and not reading.labels:
                raw.stored.roles["labels"] = wanted
            watch = MultilabelWatch()
            watch.add(torch.from_numpy(raw.scores), labels)
            if doubt := watch.suspicion():
                warn(f"{reading.labels or path}: {doubt.message}", doubt.category)
        return replace(self._file(order, []), labels=labels, unused=raw.unused, multilabel=True)

    def _file(self, order: ClassOrder, numeric_labels: list[str]) -> ScoreFile:
        """All but the labels."""
        raw, path, votes = self._raw, self._path, self._raw.arrays.get("votes")
        strata, stratum_names = self._strata()
        return ScoreFile(
            path=path,
            scores=torch.from_numpy(raw.scores),
            from_logits=raw.kind == "logits",
            labels=None,
            class_names=order.classes.names or None,
            files=raw.ids,
            groups=self._per_row("groups"),
            votes=None if votes is None else checked_votes(votes, raw.scores.shape, path)[:, order.columns],
            provenance=parsed_provenance(raw.arrays.get("provenance"), path),
            weights=self._weights(),
            unused_fractions=raw.unused_fractions,
            strata=strata,
            stratum_names=stratum_names,
            class_counts=class_counts_for(order, self._reading.class_counts, raw.arrays.get("class_counts"), path),
            metadata=raw.metadata(order.columns, numeric_labels),
        )

    def _given_classes(self, count: int | None) -> ClassList | None:
        path = self._reading.class_names
        return None if path is None else ClassList(read_class_names(path, count), path)

    def _in_class_order(self, labels: Column | None) -> ClassOrder:
        """Name the classes, and move the columns into their order."""
        raw, given, fitted = self._raw, self._given, self._fitted
        if raw.scores.shape[1] == 1 and not self._reading.multilabel:
            add_second_column(
                raw, given, fitted, labels, self._path, is_told=bool(self._reading.score_columns or fitted)
            )
        elif labels:
            raw.classes = raw.classes.as_spelt_in(
                [text for text in counted_labels(labels) if label_number(text) is None]
            )
        own = ClassList(raw.classes, self._path, raw.column_numbers)
        if fitted and not given:
            own, fitted = matched_by_number(own, fitted)
        order = order_classes(raw.scores.shape[1], own, given, fitted)
        if order.moves_columns:
            raw.scores = raw.scores.take(order.columns, axis=1)
            raw.notes.append(f"columns put in the order {listed(order.classes.names)}")
        return order

    def _labels(self, pairings: list[Pairing], order: ClassOrder) -> ReadLabels | None:
        if not pairings:
            return None
        raw, reading, source = self._raw, self._reading, self._reading.labels or self._path
        # A file of our own format numbers its labels by its columns, whatever its classes are called.
        way = reading.numeric_labels or ("columns" if source == self._path and "format_version" in raw.arrays else None)
        ways, judged = [way] if way else self._stored.numeric_labels, self._fitted is not None
        labels = LabelReader(raw.scores, order, source, ways=ways, ignored=reading.ignore_index, judged=judged).read(
            pairings
        )
        if not (way or judged or self._given or reading.score_columns or "names" in labels.ways):
            plausibility.refuse_swapped_classes(raw, labels.indices, self._path)
        if reading.labels and (not raw.is_plain or labels.how != "in order"):
            raw.notes.append(f"labels from {source}, {labels.how}")
        if labels.had_rivals:
            raw.notes.append(f"the labels are {NUMERIC_LABELS[labels.ways[0]]}")
        return labels

    def _strata(self) -> tuple[Tensor | None, list[str] | None]:
        if (values := self._per_row("strata")) is None:
            return None, None
        values = values.astype(np.int8) if values.dtype.kind == "b" else values
        strata = strata_in(values, self._path)
        are_indices = strata.names == Classes(range(len(strata))).names
        return torch.from_numpy(stratum_indices(values, strata)), None if are_indices else strata.names

    def _weights(self) -> Tensor | None:
        """Only from the column that the flag names, or that it named in the fit."""
        if (
            not (self._reading.weight_column or "weights" in self._stored.roles)
            or (cells := self._per_row("weights")) is None
        ):
            return None
        numbers = cells if cells.dtype.kind in "biuf" else [parse_number(str(cell)) for cell in cells]
        return torch.from_numpy(np.array(numbers, np.float64))

    def _per_row(self, name: str) -> np.ndarray | None:
        array = self._raw.arrays.get(name)
        return None if array is None else vector_of(array, len(self._raw.scores), name, "rows", self._path)
