"""One checked form for a score file, whatever its format."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import UNNAMED, is_array_file, load_arrays
from setvalued_torch.files.labels import class_indices, read_class_names, read_labels
from setvalued_torch.files.old_tables import read_score_table
from setvalued_torch.files.reading import ReadingOptions
from setvalued_torch.files.strata import numbered_strata

FORMAT_VERSION = 1
IGNORE_INDEX = -100
_KINDS = ("logits", "probabilities")
_SUM_TOLERANCE = 0.01
_SAMPLE_ROWS = 64


@dataclass(frozen=True)
class ScoreFile:
    """N rows of scores for L classes, and whatever else the file says about them."""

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

    def require_labels(self, purpose: str) -> Tensor:
        if self.labels is None:
            raise ValueError(
                f"{purpose} needs labels, and {self.path} has none; give --labels FILE, "
                "or add an array named labels (in a CSV, a column headed label)."
            )
        return self.labels


def read_scores(
    path: Path, reading: ReadingOptions | str | None = None, *paths: Path | None, with_labels: bool = True
) -> ScoreFile:
    """Read and check a score file.

    `kind` is "logits" or "probabilities", and may be left out where an array's name says it. The files
    of labels and of class names take the place of what the score file holds. Without `with_labels`,
    the file's own labels are not looked at, so a placeholder does no harm.
    """
    reading = reading if isinstance(reading, ReadingOptions) else ReadingOptions(reading, *paths)  # type: ignore[arg-type]
    kind, labels_path, class_names_path = reading.kind, reading.labels, reading.class_names
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give a score file (.npz, .npy, .pt or .csv).")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a score file; `setvalued logits` makes one.")
    arrays = load_arrays(path) if is_array_file(path) else read_score_table(path)
    _check_version(arrays, path)
    kind, array = _declared_scores(arrays, kind, path)
    scores = _checked_scores(array, kind, path)
    n_rows, n_classes = scores.shape

    def per_row(name: str) -> np.ndarray | None:
        return _vector(arrays[name], n_rows, name, "rows", path) if name in arrays else None

    names = None
    if class_names_path is not None:
        arrays["class_names"] = np.array(read_class_names(class_names_path, n_classes))
    if "class_names" in arrays:
        source = class_names_path or path
        names = _texts(_vector(arrays["class_names"], n_classes, "class names", "columns", source))
    files = _texts(per_row("files"))

    if labels_path is None:
        labels = per_row("labels") if with_labels else None
    else:
        labels = _vector(read_labels(labels_path, n_rows, files, names), n_rows, "labels", "rows", labels_path)
    if labels is not None:
        labels = class_indices(labels, n_classes, names, IGNORE_INDEX, labels_path or path)
    strata, stratum_names = numbered_strata(per_row("strata"), path)
    return ScoreFile(
        path=path,
        scores=scores,
        from_logits=kind == "logits",
        labels=None if labels is None else torch.from_numpy(labels),
        class_names=names,
        files=files,
        groups=per_row("groups"),
        votes=_checked_votes(arrays["votes"], scores, path) if "votes" in arrays else None,
        provenance=_provenance(arrays, path),
        strata=strata,
        stratum_names=stratum_names,
    )


def _check_version(arrays: dict[str, np.ndarray], path: Path) -> None:
    version = arrays.get("format_version", np.array(FORMAT_VERSION)).ravel().tolist()
    if version != [FORMAT_VERSION]:
        raise ValueError(
            f"{path} has format version {' '.join(map(str, version))}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade setvalued_torch."
        )


def _declared_scores(arrays: dict[str, np.ndarray], kind: str | None, path: Path) -> tuple[str, np.ndarray]:
    named = [name for name in _KINDS if name in arrays]
    if named:
        if kind is not None and kind not in named:
            raise ValueError(f"{path} calls its scores {named[0]}, which contradicts --{kind}; drop the flag.")
        return kind or named[0], arrays[kind or named[0]]
    if any(name.rpartition(".")[2] == "weight" for name in arrays):
        raise ValueError(f"{path} holds a network's weights, not its scores; `setvalued logits` makes a score file.")
    tables = [name for name, array in arrays.items() if array.ndim == 2 and name not in ("labels", "votes")]
    candidates = tables or [name for name in arrays if name == UNNAMED]
    if len(candidates) != 1:
        found = ", ".join(arrays) or "nothing"
        raise ValueError(f"{path} holds {found}; name the array of scores logits or probabilities.")
    if kind is None:
        raise ValueError(f"{path} does not say what its scores are; give --logits or --probabilities.")
    return kind, arrays[candidates[0]]


def _checked_scores(array: np.ndarray, kind: str, path: Path) -> Tensor:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path}: the scores must be real numbers, not {array.dtype}.")
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        pair = "0 and z" if kind == "logits" else "1 - p and p"
        raise ValueError(f"{path} has one column of scores; for two classes, save the two columns {pair}.")
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{path}: the scores have shape {array.shape}; save them as (rows, classes).")
    scores = np.require(array, np.float64 if array.itemsize > 4 else np.float32, ["C", "W"])

    def refuse(bad_rows: np.ndarray, fault: str) -> None:
        if bad_rows.any():
            raise ValueError(f"{path}: row {bad_rows.argmax()} (counted from 0) {fault}.")

    largest = scores.max(axis=1)
    refuse(~np.isfinite(largest), "has a NaN, +inf, or no finite score; mend or remove the row")
    if kind == "probabilities":
        remedy = "if these are logits, give --logits or name the array logits"
        refuse(scores.min(axis=1) < 0, f"has a negative probability; {remedy}")
        totals = scores.sum(axis=1)
        off = abs(totals - 1) > _SUM_TOLERANCE
        refuse(
            off,
            f"sums to {totals[off.argmax()]:.4g}, not to 1; save them unrounded, or {remedy}",
        )
    elif scores[:_SAMPLE_ROWS].min() >= 0 and (abs(scores[:_SAMPLE_ROWS].sum(axis=1) - 1) <= _SUM_TOLERANCE).all():
        warnings.warn(
            f"{path}: these logits are non-negative and sum to 1. If they are probabilities, "
            "give --probabilities or name the array probabilities.",
            stacklevel=2,
        )
    return torch.from_numpy(scores)


def _vector(array: np.ndarray, length: int, what: str, axis: str, path: Path) -> np.ndarray:
    if array.shape not in ((length,), (length, 1)):
        found = f"{len(array):,} {what}" if array.ndim == 1 else f"{what} of shape {array.shape}"
        raise ValueError(f"{path} has {found} for {length:,} {axis} of scores; give exactly one for each.")
    vector = array.reshape(length)
    return np.char.decode(vector, "utf-8", "replace") if vector.dtype.kind == "S" else vector


def _texts(vector: np.ndarray | None) -> list[str] | None:
    return None if vector is None else [str(item) for item in vector]


def _checked_votes(votes: np.ndarray, scores: Tensor, path: Path) -> Tensor:
    countable = votes.shape == scores.shape and votes.dtype.kind in "biuf" and np.isfinite(votes).all()
    if not (countable and votes.min() >= 0 and votes.any(axis=1).all()):
        raise ValueError(f"{path}: votes must be counts of shape {tuple(scores.shape)}, with at least one in each row.")
    return torch.from_numpy(votes.astype(np.float64))


def _provenance(arrays: dict[str, np.ndarray], path: Path) -> dict[str, Any]:
    try:
        provenance = json.loads(arrays["provenance"].item()) if "provenance" in arrays else {}
    except (ValueError, TypeError):
        provenance = None
    if not isinstance(provenance, dict):
        raise ValueError(f"{path}: provenance must be one string that holds a JSON object; or leave it out.")
    return provenance
