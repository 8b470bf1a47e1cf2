"""One checked form for a score file, whatever its format."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import is_array_file, vector_of
from setvalued_torch.files.binary import add_second_column
from setvalued_torch.files.class_counts import checked_class_counts, read_class_counts
from setvalued_torch.files.class_order import ClassList, arrange, listed_classes
from setvalued_torch.files.column_flags import listed
from setvalued_torch.files.contents import Contents
from setvalued_torch.files.label_files import Pairing, Wanted, read_pairings
from setvalued_torch.files.labels import IGNORE_INDEX, LabelReader, Spelt
from setvalued_torch.files.names import NameIndex
from setvalued_torch.files.reading import ReadingOptions
from setvalued_torch.files.score_arrays import checked_votes, parsed_provenance, read_score_arrays
from setvalued_torch.files.score_table import read_score_table
from setvalued_torch.files.score_values import check_scores
from setvalued_torch.files.strata import numbered_strata

__all__ = ["IGNORE_INDEX", "ScoreFile", "read_scores"]


@dataclass(frozen=True)
class ScoreFile:
    """N rows of scores for L classes, and whatever else the file says about them.

    Attributes:
        files: The rows' file names or ids.
        strata: Indices into `stratum_names`, which are None where the file has the numbers from 0.
        class_counts: How many training examples each class had.
        unused: The columns or arrays that were left out.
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

    def require_labels(self, purpose: str) -> Tensor:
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
    try:
        return _read(path, reading or ReadingOptions(), with_labels, fitted)
    except MemoryError:
        raise ValueError(f"{path} does not fit in this machine's memory; give fewer rows at a time.") from None


def _read(path: Path, reading: ReadingOptions, with_labels: bool, fitted: ClassList | None) -> ScoreFile:
    has_own_labels = with_labels and reading.labels is None
    given = listed_classes(reading.class_names, None) if reading.class_names else None
    if is_array_file(path):
        contents = read_score_arrays(path, reading, with_labels=has_own_labels)
    else:
        contents = read_score_table(path, reading, _known_names(fitted, given), with_labels=has_own_labels)
    n_rows, n_classes = len(contents.scores), max(2, contents.scores.shape[1])
    if reading.class_names and len(_known_names(given) or ()) == n_classes + 1:  # The first line may be a heading.
        given = listed_classes(reading.class_names, n_classes)

    source, pairings = reading.labels or path, _pairings(contents, reading, [given, fitted])
    if contents.scores.shape[1] == 1:
        distinct = Spelt.of(pairings[0].labels, source).counted if pairings else []
        add_second_column(contents, _known_names(given, fitted), distinct, path)
    classes = arrange(n_classes, ClassList(contents.classes, path), given, fitted)
    scores = contents.scores.take(classes.order, axis=1) if classes.moves_columns else contents.scores
    check_scores(scores, contents.kind, path)
    notes = [contents.note, f"columns put in the order {listed(classes.names or [])}" * classes.moves_columns]

    arrays, labels = contents.arrays, None
    if pairings:
        # A file of our own format numbers its labels by its columns, whatever its classes are called.
        usual = "columns" if has_own_labels and "format_version" in arrays else None
        indices, how = LabelReader(scores, classes, reading.numeric_labels or usual, source).indices(pairings)
        labels = torch.from_numpy(indices)
        notes.append(f"labels from {source}, {how}" * (how != "in order"))
    per_row = {
        name: vector_of(arrays[name], n_rows, name, "rows", path) for name in arrays.keys() & {"groups", "strata"}
    }
    strata, stratum_names = numbered_strata(per_row.get("strata"), path)
    votes, counts = arrays.get("votes"), None
    if reading.class_counts:
        counts = read_class_counts(reading.class_counts, classes)
    elif "class_counts" in arrays:
        counts = checked_class_counts(arrays["class_counts"], n_classes, path)[classes.order]
    file = ScoreFile(
        path=path,
        scores=torch.from_numpy(scores),
        from_logits=contents.kind == "logits",
        labels=labels,
        class_names=classes.names,
        files=contents.ids,
        groups=per_row.get("groups"),
        votes=None if votes is None else checked_votes(votes, scores.shape, path)[:, classes.order],
        provenance=parsed_provenance(arrays.get("provenance"), path),
        strata=strata,
        stratum_names=stratum_names,
        class_counts=counts,
        unused=contents.unused,
    )
    if reading.report and any(notes):
        reading.report(f"{path}: {'; '.join(filter(None, notes))}")
    return file


def _known_names(*lists: ClassList | None) -> list[str] | None:
    return next((each.classes.names for each in lists if each and each.classes), None)


def _pairings(contents: Contents, reading: ReadingOptions, lists: list[ClassList | None]) -> list[Pairing]:
    if reading.labels is None:
        return [] if contents.labels is None else [Pairing(contents.labels, "in order")]
    named = [contents.classes, *(each.classes for each in lists if each)]
    index = NameIndex(*(names for classes in named if classes for names in classes.spellings))
    return read_pairings(
        reading.labels, Wanted(len(contents.scores), contents.ids, contents.row_numbers, index), reading
    )
