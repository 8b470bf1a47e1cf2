"""Read scores, and whatever goes with them, from a file of named arrays."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import UNNAMED, is_id_array, load_arrays, named_array, texts_of, vector_of
from setvalued_torch.files.column_flags import many_columns
from setvalued_torch.files.logits_file import FORMAT_VERSIONS
from setvalued_torch.files.names import ClassNames, listed
from setvalued_torch.files.raw_scores import RawScores, as_matrix
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.inputs import limits

_KINDS = ("logits", "probabilities")
_BY_CLASS = ("votes", "class_counts")
_OTHERS = ("groups", "strata", "provenance", "format_version", *_BY_CLASS)


def read_score_arrays(path: Path, reading: ReadingOptions, *, with_labels: bool) -> RawScores:
    arrays = load_arrays(path)
    _check_version(arrays, path)
    kind, name = _declared_scores(arrays, reading, path)
    raw = RawScores(kind, as_matrix(arrays[name], path), arrays={n: arrays[n] for n in _OTHERS if n in arrays})
    n_rows, n_columns = raw.scores.shape
    taken = {"scores": name}

    if "class_names" in arrays:
        names = arrays["class_names"]
        n_classes = 2 if n_columns == 1 and names.size == 2 else n_columns
        if reading.class_names is None or names.shape in ((n_classes,), (n_classes, 1)):
            vector = vector_of(names, n_classes, "class names", "columns", path)
            raw.classes = ClassNames(texts_of(vector, "class names", path))
    if with_labels and (reading.label_column is not None or "labels" in arrays):
        taken["labels"] = reading.label_column or "labels"
        labels = named_array(arrays, reading.label_column, "labels", path)
        raw.labels = vector_of(labels, n_rows, "labels", "rows", path)
    # Ids under other names than `files` are needed only to match the rows with a file of labels.
    others = [name for name in arrays if reading.labels and is_id_array(name, arrays[name], n_rows)]
    if id_name := reading.id_column or ("files" if "files" in arrays else next(iter(others), None)):
        taken["ids"] = id_name
        ids = vector_of(named_array(arrays, id_name, id_name, path), n_rows, id_name, "rows", path)
        raw.ids = texts_of(ids, "ids", path)
    for role, _, chosen in reading.row_columns:
        if chosen and role != "ids":
            taken[role], raw.arrays[role] = chosen, named_array(arrays, chosen, role, path)
    if reading.score_columns not in (None, name):
        _keep_columns(raw, reading.score_columns or "", path)

    raw.unused = [name for name in arrays if name not in (*taken.values(), *_OTHERS, "class_names", "labels")]
    vectors = [name for name in raw.unused if arrays[name].shape == (n_rows,) and arrays[name].dtype.kind in "iuUS"]
    raw.spare = {name: texts_of(arrays[name], name, path) for name in vectors if reading.labels}
    if raw.unused or reading.label_column or reading.score_columns or any(row[2] for row in reading.row_columns):
        parts = {**taken, "left out": listed(raw.unused)}
        raw.notes.append("; ".join(f"{role}: {names}" for role, names in parts.items() if names))
    return raw


def checked_votes(votes: np.ndarray, shape: tuple[int, ...], path: Path) -> Tensor:
    countable = votes.shape == shape and votes.dtype.kind in "biuf" and np.isfinite(votes).all()
    if not (countable and votes.min() >= 0 and votes.any(axis=1).all()):
        raise ValueError(f"{path}: votes must be counts of shape {shape}, with at least one in each row.")
    return torch.from_numpy(votes.astype(np.float64))


def parsed_provenance(array: np.ndarray | None, path: Path) -> dict[str, Any]:
    try:
        provenance = {} if array is None else limits.parse_json(array.item(), f"{path}: the provenance")
    except limits.LimitError:
        raise
    except (ValueError, TypeError):
        provenance = None
    if not isinstance(provenance, dict):
        raise ValueError(f"{path}: provenance must be one string that holds a JSON object; or leave it out.")
    return provenance


def _check_version(arrays: dict[str, np.ndarray], path: Path) -> None:
    version = arrays.get("format_version", np.array(FORMAT_VERSIONS[0])).ravel()[:3].tolist()
    if len(version) != 1 or version[0] not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has format version {' '.join(map(str, version))}, and this release reads up to version "
            f"{FORMAT_VERSIONS[-1]}; upgrade setvalued_torch."
        )


def _declared_scores(arrays: dict[str, np.ndarray], reading: ReadingOptions, path: Path) -> tuple[str, str]:
    """The kind of the scores, and the name of their array."""
    kind, chosen = reading.kind, [reading.score_columns] if reading.score_columns in arrays else []
    if named := [name for name in chosen or _KINDS if name in _KINDS and name in arrays]:
        if kind is not None and kind not in named:
            raise ValueError(f"{path} calls its scores {named[0]}, which contradicts --{kind}; drop the flag.")
        return kind or named[0], kind or named[0]
    if not chosen and any(name.rpartition(".")[2] == "weight" for name in arrays):
        raise ValueError(f"{path} holds a network's weights, not its scores; `setvalued logits` makes a score file.")
    spoken_for = ("labels", reading.label_column, *(name for _, _, name in reading.row_columns), *_OTHERS)
    free = [name for name in arrays if name not in spoken_for]
    tables = [name for name in free if arrays[name].ndim == 2]
    vectors = [name for name in free if arrays[name].dtype.kind == "f" and arrays[name].ndim == 1]
    candidates = chosen or tables or [name for name in free if name == UNNAMED] or vectors
    if len(candidates) != 1:
        raise ValueError(
            f"{path} holds {listed(list(arrays)) or 'nothing'}; choose the array of scores with --score-columns, "
            "or name it logits or probabilities."
        )
    if kind is None:
        raise ValueError(f"{path} does not say what its scores are; give --logits or --probabilities.")
    return kind, str(candidates[0])


def _keep_columns(raw: RawScores, wanted: str, path: Path) -> None:
    n_columns = raw.scores.shape[1]
    classes = raw.classes if n_columns > 1 else None
    columns = many_columns(wanted, classes.names if classes else [""] * n_columns, path)
    raw.scores = raw.scores.take(columns, axis=1)
    raw.classes = classes.taken(columns) if classes else raw.classes
    for name in _BY_CLASS:
        if name in raw.arrays and raw.arrays[name].shape[-1:] == (n_columns,):
            raw.arrays[name] = raw.arrays[name].take(columns, axis=-1)
