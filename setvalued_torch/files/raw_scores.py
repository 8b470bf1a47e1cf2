"""Scores as a reader found them in a file, and the checks that their numbers must pass."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.reading_options import StoredReading
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.plausibility import PADDING
from setvalued_torch.inputs.sums import SHARES, SUM_TOLERANCE, likeness_to_probabilities, sums_to_one

_SAMPLE_ROWS = 64


@dataclass
class RawScores:
    """The parts of a table or a file of arrays, before they are checked.

    Attributes:
        scores: Floats of shape (rows, columns).
        classes: What the file calls the columns.
        stored: What was decided of the columns, with the headings in the order of the file.
        column_numbers: The numbers in a table's headings, where they are those from 0 in any order.
        scored_class: The class whose score a single column is, if that was inferred from its heading or the labels.
        row_numbers: pandas' index, where it holds numbers.
        arrays: The groups, strata, votes and other known parts, by their names in an .npz file.
        unused: The names of the columns or arrays that were left out.
        unused_fractions: Those of a table's unused columns that hold numbers which are not whole, as scores do.
        spare: Those of the unused columns that hold short words or whole numbers, by heading.
        notes: Which columns were taken for what, and whatever else was decided, for the user to check.
        is_plain: Whether the first note says nothing that the user does not know.
    """

    kind: str
    scores: np.ndarray
    classes: Classes = field(default_factory=Classes)
    stored: StoredReading = field(default_factory=StoredReading)
    column_numbers: list[str] | None = None
    scored_class: str | None = None
    labels: list[str] | np.ndarray | None = None
    ids: list[str] | None = None
    row_numbers: list[str] | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    unused_fractions: list[str] = field(default_factory=list)
    spare: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_plain: bool = False

    def metadata(self, order: list[int], numeric_labels: list[str]) -> dict[str, Any]:
        """What a calibration keeps of this reading. Class i has the column `order[i]`."""
        own = self.stored.headings
        headings = [own[column] for column in order] if len(own) > 1 else own
        stored = asdict(replace(self.stored, headings=headings, numeric_labels=numeric_labels))
        numbers = [int(self.column_numbers[column]) for column in order] if self.column_numbers else None
        facts = {"score_file": stored, "column_numbers": numbers, "scored_class": self.scored_class}
        return {name: fact for name, fact in facts.items() if fact}


def mask_padding(raw: RawScores) -> np.ndarray:
    """Find the rows of padding, and give them scores that pass every check."""
    is_padding = raw.scores[:, 0] == PADDING
    is_padding[is_padding] = (raw.scores[is_padding] == PADDING).all(axis=1) & ~is_padding.all()
    raw.scores[is_padding] = 1 / raw.scores.shape[1] if raw.kind == "probabilities" else PADDING
    return is_padding


def declared_kind(kind: str | None, path: Path) -> str:
    if kind is None:
        raise ValueError(f"{path} does not say what its scores are; give --logits or --probabilities.")
    return kind


def as_matrix(array: np.ndarray, path: Path) -> np.ndarray:
    """Floats of shape (rows, columns). A vector is one column."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path}: the scores must be real numbers, not {array.dtype}.")
    if array.ndim not in (1, 2) or not array.size:
        hint = ", with a row for each pixel or token, and its image or text in an array named groups" * (array.ndim > 2)
        raise ValueError(f"{path}: the scores have shape {array.shape}; save them as (rows, classes){hint}.")
    with np.errstate(all="ignore"):
        return np.require(array.reshape(len(array), -1), np.float64 if array.itemsize > 4 else np.float32, ["C", "W"])


@np.errstate(all="ignore")
def check_scores(scores: np.ndarray, kind: str, path: Path, *, is_declared: bool, multilabel: bool = False) -> None:
    """Refuse rows that are not of this kind. Rows of rounded probabilities are scaled to sum to 1, in place.

    A kind that `is_declared` by a flag or an array's name is believed further than one from a calibration.
    """
    if multilabel:
        refuse_rows(np.isnan(scores).any(axis=1), "has a NaN; mend or remove the row", path)
    else:
        refuse_rows(
            ~np.isfinite(scores.max(axis=1)), "has a NaN, +inf, or no finite score; mend or remove the row", path
        )
    if kind == "logits":
        if likeness := likeness_to_probabilities(torch.from_numpy(scores[:_SAMPLE_ROWS]), multilabel):
            text = f"{path}: these logits {likeness}. If they are probabilities, give --probabilities"
            text += " (and --multilabel, for a sigmoid on each label)" * (likeness == SHARES and not multilabel)
            if not is_declared:
                raise ValueError(f"{text}; if not, give --logits.")
            warn(f"{text} or name the array probabilities.", InputWarning)
        return
    if multilabel:
        refuse_rows(
            (abs(scores - 0.5) > 0.5).any(axis=1), "is not between 0 and 1; if these are logits, give --logits", path
        )
        return
    totals = scores.sum(axis=1)
    # A row at the very limit is scaled too, since a rule adds it up in another order and might refuse it.
    is_negative, off = scores.min(axis=1) < 0, abs(totals - 1) > 0.999 * SUM_TOLERANCE
    wrong = off.copy()
    wrong[off] = ~sums_to_one(scores[off])
    remedy = _remedy(scores, totals, wrong | is_negative)
    refuse_rows(is_negative, f"has a negative probability; {remedy}", path)
    refuse_rows(wrong, f"sums to {totals[wrong.argmax()]:.4g}, not to 1; {remedy}", path)
    if off.any():
        scores[off] /= totals[off, None]
        warn(
            f"{path}: the probabilities are rounded, so rows that miss 1 by over {SUM_TOLERANCE} were scaled to sum "
            f"to 1 ({off.sum():,} of them). Unrounded ones can give smaller sets.",
            InputWarning,
        )


def _remedy(scores: np.ndarray, totals: np.ndarray, wrong: np.ndarray) -> str:
    if wrong.sum() <= max(1, len(wrong) / 10) < len(wrong):
        return f"the other rows are probabilities, so mend or remove it ({wrong.sum():,} such rows in all)"
    if abs(totals[wrong.argmax()] - 100) <= 100 * SUM_TOLERANCE:
        return "if these are percentages, divide them by 100"
    remedy = "if these are logits, give --logits or name the array logits"
    remedy += ". If some columns are not classes, or are missing, name all that are with --score-columns"
    if scores.min() >= 0 and scores.max() <= 1 and totals.std() > 0.1:
        remedy += ". For a sigmoid on each label, as in a multi-label classifier, give --multilabel"
    return remedy


def refuse_rows(are_bad: np.ndarray, fault: str, path: Path) -> None:
    if are_bad.any():
        raise ValueError(f"{path}: row {are_bad.argmax()} (counted from 0) {fault}.")
