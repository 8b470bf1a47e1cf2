"""Warn where the labels suggest that a column was taken for the wrong thing, or a row for another."""

from pathlib import Path

import numpy as np
import torch

from setvalued_torch.errors import InputWarning, LabelWarning, warn
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.labels import IGNORE_INDEX, label_number
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.raw_scores import RawScores
from setvalued_torch.files.score_columns import ASK

_SAMPLE_ROWS = 1000
_SAMPLE_ENTRIES = 2**22
_LEAST_ROWS = 20
_LEAST_CLOSE_CALLS = 12
_DEVIATIONS = 2
_OVERCONFIDENCE = 6  # Scores may predict this many times the agreement with their labels that they reach.
_MOST_STRAY_COLUMNS = 5


def warn_of_stray_columns(raw: RawScores, labels: np.ndarray, names: list[str] | None, path: Path) -> None:
    """Warn of a column that gets much of the probability but is no row's label. It may be a feature, not a logit."""
    logits = raw.scores
    absent = np.setdiff1d(np.arange(logits.shape[1]), labels)
    if not (raw.are_columns_guessed and raw.kind == "logits" and 0 < len(absent) <= _MOST_STRAY_COLUMNS):
        return
    sample = torch.from_numpy(logits[:: max(1, len(logits) // _SAMPLE_ROWS)])
    shares = sample.softmax(1).mean(0).numpy()
    is_likely = (shares * (labels >= 0).sum() >= _LEAST_ROWS / 2) & (shares * logits.shape[1] > 0.1)
    if stray := [column for column in absent if is_likely[column]]:
        titles = listed([names[column] if names else f"class {column}" for column in stray])
        warn(
            f"{path}: no row is labelled {titles}, which gets {shares[stray].sum():.0%} of the probability. "
            f"If that is not a class, {ASK}.",
            InputWarning,
        )


def warn_of_unpaired_labels(raw: RawScores, labels: np.ndarray, source: Path) -> None:
    """Warn if the labels do not vary with the scores, as happens when they belong to other rows.

    A weak classifier gets no warning, since its own probabilities predict that the fit is poor.
    """
    chances, labels = _sample(raw, labels)
    if len(labels) < _LEAST_ROWS:
        return
    chances -= chances.mean(axis=0)
    shares = np.bincount(labels, minlength=chances.shape[1]) / len(labels)
    by_chance, variances = chances @ shares, np.square(chances).mean(axis=0)
    found, claimed = chances[np.arange(len(labels)), labels].mean(), variances.sum()
    deviation = np.sqrt(max(variances @ shares - by_chance.var(), 0) / len(labels))
    if abs(found) < _DEVIATIONS * deviation < claimed / _OVERCONFIDENCE:
        warn(
            f"{source}: the labels were taken in order, and fit the scores no better than chance. "
            "If the rows are in another order, give both files the same ids (--id-column).",
            LabelWarning,
        )


def warn_of_predicted_labels(raw: RawScores, labels: np.ndarray, classes: ClassOrder, path: Path) -> None:
    """Warn if every label is the class with the best score: a column headed `label` may hold the predictions."""
    counted = labels != IGNORE_INDEX
    if not isinstance(raw.labels, list) or counted.sum() < _LEAST_ROWS:
        return
    if (raw.scores.argmax(axis=1) != labels)[counted].any():
        return
    fault = f"{path}: every label is the class with the best score, as a prediction would be"
    index = NameIndex(*classes.spellings, list(map(str, classes.order)))
    for title, cells in raw.spare.items():
        if _mostly_agree(labels[counted], _classes_in(cells, index)[counted]):
            warn(f"{fault}. If {title!r} holds the true labels, give that to --label-column.", LabelWarning)
            return
    if (count := _close_calls(_sample(raw, labels)[0])) >= _LEAST_CLOSE_CALLS:
        warn(
            f"{fault}, even in {count:,} rows that are close calls. Give the true labels with --labels FILE or "
            "--label-column; if these are they, name their column with --label-column.",
            LabelWarning,
        )


def _classes_in(cells: list[str], index: NameIndex) -> np.ndarray:
    """The class that each cell names or numbers, or -1."""
    class_of = {cell: (index.find(cell) or index.find(str(label_number(cell))) or [-1])[0] for cell in set(cells)}
    return np.array([class_of[cell] for cell in cells])


def _mostly_agree(labels: np.ndarray, others: np.ndarray) -> bool:
    """Whether most but not all agree, beyond chance: a column of zeros agrees with labels that are mostly 0."""
    counts = np.bincount(labels, minlength=others.max() + 1)
    by_chance = counts[others[others >= 0]].sum() / len(labels) ** 2
    return bool(max(0.5, by_chance + (1 - by_chance) / 5) < np.mean(labels == others) < 1)


@np.errstate(all="ignore")
def _close_calls(chances: np.ndarray) -> int:
    """Count the rows whose best class is under twice as likely as the next. A third of those should be wrong.

    A perfect network may have small margins in all its rows, so a row counts only if its margin is far below the
    median.
    """
    second, best = np.partition(chances, -2, axis=1)[:, -2:].T
    margins = np.log(best / second)
    return int((margins < min(np.log(2), np.median(margins) / 4)).sum())


def _sample(raw: RawScores, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the labels of rows that count, evenly spread."""
    rows = np.flatnonzero(labels != IGNORE_INDEX)
    rows = rows[:: 1 + len(rows) * raw.scores.shape[1] // _SAMPLE_ENTRIES]
    scores = torch.from_numpy(raw.scores[rows]).double()
    return (scores.softmax(1) if raw.kind == "logits" else scores).numpy(), labels[rows]
