"""Scores as a reader found them in a file, and the checks that their numbers must pass."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.names import ClassNames

SUM_TOLERANCE = 0.01
_SAMPLE_ROWS = 64
_DECIMALS = (2, 3, 4, 5)


@dataclass
class RawScores:
    """The parts of a table or a file of arrays, before they are checked.

    Attributes:
        scores: Floats of shape (rows, columns).
        classes: What the file calls the columns.
        column_numbers: The numbers in a table's headings, where they are those from 0 in any order.
        scored_class: The class whose score a single column is, if that was inferred from its heading or the labels.
        row_numbers: pandas' index, where it holds numbers.
        arrays: The groups, strata, votes and other known parts, by their names in an .npz file.
        unused: The names of the columns or arrays that were left out.
        spare: Those of the unused columns that hold short words or whole numbers, by heading.
        are_columns_guessed: Whether the columns of scores were told from the others without --score-columns.
        notes: Which columns were taken for what, for the user to check.
    """

    kind: str
    scores: np.ndarray
    classes: ClassNames | None = None
    column_numbers: list[str] | None = None
    scored_class: str | None = None
    labels: list[str] | np.ndarray | None = None
    ids: list[str] | None = None
    row_numbers: list[str] | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    spare: dict[str, list[str]] = field(default_factory=dict)
    are_columns_guessed: bool = False
    notes: list[str] = field(default_factory=list)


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
def check_scores(scores: np.ndarray, kind: str, path: Path) -> None:
    """Refuse rows that are not of this kind. Rows of rounded probabilities are scaled to sum to 1, in place."""
    refuse_rows(~np.isfinite(scores.max(axis=1)), "has a NaN, +inf, or no finite score; mend or remove the row", path)
    if kind == "logits":
        first = scores[:_SAMPLE_ROWS]
        if first.min() >= 0 and sums_to_one(first).all():
            warn(
                f"{path}: these logits are non-negative and sum to 1. If they are probabilities, "
                "give --probabilities or name the array probabilities.",
                InputWarning,
            )
        return
    remedy = "if these are logits, give --logits or name the array logits"
    refuse_rows(scores.min(axis=1) < 0, f"has a negative probability; {remedy}", path)
    totals = scores.sum(axis=1)
    off = abs(totals - 1) > SUM_TOLERANCE
    if not off.any():
        return
    wrong = off.copy()
    wrong[off] = ~sums_to_one(scores[off])
    remedy += ". If some columns are not classes, name those that are with --score-columns"
    if scores.max() <= 1 < totals.max() and totals.std() > 10 * SUM_TOLERANCE:
        remedy += ". A sigmoid for each class, as in a multi-label classifier, does not fit"
    if abs(totals[wrong.argmax()] - 100) <= 100 * SUM_TOLERANCE:
        remedy = "if these are percentages, divide them by 100"
    refuse_rows(wrong, f"sums to {totals[wrong.argmax()]:.4g}, not to 1; {remedy}", path)
    scores[off] /= totals[off, None]
    warn(
        f"{path}: the probabilities are rounded, so rows that miss 1 by over {SUM_TOLERANCE} were scaled to sum to 1 "
        f"({off.sum():,} of them). Unrounded ones can give smaller sets.",
        InputWarning,
    )


@np.errstate(all="ignore")
def sums_to_one(rows: np.ndarray) -> np.ndarray:
    """Whether each row sums to 1, nearly, or as nearly as its rounding to a few decimals explains."""
    totals = rows.sum(axis=1)
    fits = abs(totals - 1) <= SUM_TOLERANCE
    for decimals in _DECIMALS:
        units = rows * np.float64(10**decimals)
        is_rounded = (abs(units - units.round()) < 0.01).all(axis=1)
        excess = units.round().sum(axis=1) - 10**decimals
        # Each number is off by half a unit at most, and a zero can only be too low.
        fits |= is_rounded & (totals > 0) & (-rows.shape[1] <= 2 * excess) & (2 * excess <= (rows > 0).sum(axis=1))
    return fits


def refuse_rows(are_bad: np.ndarray, fault: str, path: Path) -> None:
    if are_bad.any():
        raise ValueError(f"{path}: row {are_bad.argmax()} (counted from 0) {fault}.")
