"""Warn where a table's labels suggest that a column was taken for the wrong thing."""

import warnings
from pathlib import Path

import numpy as np
import torch

from setvalued_torch.files.column_flags import listed
from setvalued_torch.files.contents import Contents
from setvalued_torch.files.score_columns import ASK

_SAMPLE_ROWS = 1000
_LEAST_ROWS = 20
_MOST_STRAY_COLUMNS = 5


def warn_of_stray_columns(contents: Contents, labels: np.ndarray, names: list[str] | None, path: Path) -> None:
    """A feature beside logits looks like one more of them, but draws probability to a class that no row has."""
    logits = contents.scores
    absent = np.setdiff1d(np.arange(logits.shape[1]), labels)
    if not (contents.are_columns_guessed and contents.kind == "logits" and 0 < len(absent) <= _MOST_STRAY_COLUMNS):
        return
    sample = torch.from_numpy(logits[:: max(1, len(logits) // _SAMPLE_ROWS)])
    shares = sample.softmax(1).mean(0).numpy()
    is_likely = (shares * (labels >= 0).sum() >= _LEAST_ROWS / 2) & (shares * logits.shape[1] > 0.1)
    if stray := [column for column in absent if is_likely[column]]:
        titles = listed([names[column] if names else f"class {column}" for column in stray])
        warnings.warn(
            f"{path}: no row is labelled {titles}, which gets {shares[stray].sum():.0%} of the probability. "
            f"If that is not a class, {ASK}.",
            stacklevel=2,
        )


def warn_of_predicted_labels(contents: Contents, labels: np.ndarray, path: Path) -> None:
    """A column headed `label` may hold the predictions, beside the truth under a heading that says nothing."""
    if not (contents.spare and isinstance(contents.labels, list)) or len(labels) < _LEAST_ROWS:
        return
    for title, cells in contents.spare.items():
        agreement = np.mean([ours == theirs for ours, theirs in zip(contents.labels, cells, strict=True)])
        if 0.5 < agreement < 1 and (contents.scores.argmax(axis=1) == labels).all():
            warnings.warn(
                f"{path}: every label is the class with the best score, as a prediction would be. "
                f"If {title!r} holds the true labels, give that to --label-column.",
                stacklevel=2,
            )
