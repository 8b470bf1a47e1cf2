"""Read scores, and whatever goes with them, from a file of named arrays."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import (
    UNNAMED,
    is_id_array,
    label_vector,
    load_arrays,
    named_array,
    texts_of,
    vector_of,
)
from setvalued_torch.files.column_flags import many_columns
from setvalued_torch.files.headings import label_rank
from setvalued_torch.files.logits_file import FORMAT_VERSIONS
from setvalued_torch.files.raw_scores import RawScores, as_matrix, declared_kind
from setvalued_torch.files.reading_options import KINDS, ReadingOptions, StoredReading
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import listed

_BY_CLASS = ("votes", "class_counts")
_OTHERS = ("groups", "strata", "provenance", "format_version", *_BY_CLASS)


def read_score_arrays(path: Path, reading: ReadingOptions, stored: StoredReading, *, with_labels: bool) -> RawScores:
    arrays = load_arrays(path)
    _check_version(arrays, path)
    chosen = {role: name for role, name in stored.roles.items() if name in arrays and role not in arrays}
    chosen |= {role: name for role, _, name in reading.row_columns if name}
    told = chosen | ({"labels": reading.label_column} if reading.label_column and with_labels else {})
    if label_name := reading.label_column or chosen.get("labels") or _usual_labels(arrays):
        chosen["labels"] = label_name
    kind, name = _declared_scores(arrays, reading, stored, chosen, path)
    _flatten_examples(arrays, name, label_name)
    raw = RawScores(kind, as_matrix(arrays[name], path), arrays={n: arrays[n] for n in _OTHERS if n in arrays})
    n_rows, n_columns = raw.scores.shape
    raw.stored = StoredReading(kind, [name] if reading.score_columns in (None, name) else [], roles=told)

    if "class_names" in arrays:
        names = arrays["class_names"]
        n_classes = 2 if n_columns == 1 and names.size == 2 else n_columns
        if reading.class_names is None or names.shape in ((n_classes,), (n_classes, 1)):
            raw.classes = Classes(texts_of(vector_of(names, n_classes, "class names", "columns", path), "names", path))
    if with_labels and label_name:
        raw.labels = label_vector(named_array(arrays, label_name, "labels", path), n_rows, path)
    # Ids under other names than `files` are needed only to match the rows with a file of labels.
    others = [name for name in arrays if reading.labels and is_id_array(name, arrays[name], n_rows)]
    if id_name := chosen.get("ids") or ("files" if "files" in arrays else next(iter(others), None)):
        ids = vector_of(named_array(arrays, id_name, id_name, path), n_rows, id_name, "rows", path)
        chosen["ids"], raw.ids = id_name, texts_of(ids, "ids", path)
    for role in chosen.keys() & {"strata", "groups", "weights"}:
        raw.arrays[role] = named_array(arrays, chosen[role], role, path)
    if reading.score_columns not in (None, name):
        _keep_columns(raw, reading.score_columns or "", path)

    raw.unused = [each for each in arrays if each not in (name, *chosen.values(), *_OTHERS, "class_names", "labels")]
    vectors = [name for name in raw.unused if arrays[name].shape == (n_rows,) and arrays[name].dtype.kind in "iuUS"]
    raw.spare = {name: texts_of(arrays[name], name, path) for name in vectors if raw.labels is None}
    parts = {"scores": name, **chosen, "left out": listed(raw.unused)}
    raw.notes.append("; ".join(f"{role}: {names}" for role, names in parts.items() if names))
    raw.is_plain = not (raw.unused or reading.score_columns) and set(chosen.values()) <= {"labels", "files"}
    return raw


def _usual_labels(arrays: dict[str, np.ndarray]) -> str | None:
    """The array `labels`, or else the only one of whole numbers or text that has a usual name for them."""
    named = [name for name, array in arrays.items() if label_rank(name) is not None and array.ndim]
    named = [name for name in named if arrays[name].dtype.kind != "f" or (arrays[name] == np.trunc(arrays[name])).all()]
    return "labels" if "labels" in arrays else named[0] if len(named) == 1 else None


def _flatten_examples(arrays: dict[str, np.ndarray], scores: str, labels: str | None) -> None:
    """Make a row of each token, if the shape of the labels shows that the classes come last and nowhere else."""
    shape = arrays[scores].shape
    by_token = [name for name, array in arrays.items() if array.shape == shape[:2]]  # Another may mark the padding.
    if len(shape) == 3 and labels and by_token == [labels] and shape[1] != shape[2]:
        arrays[scores], arrays[labels] = arrays[scores].reshape(shape[0] * shape[1], shape[2]), arrays[labels].ravel()
        arrays.setdefault("groups", np.arange(shape[0]).repeat(shape[1]))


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


def _declared_scores(
    arrays: dict[str, np.ndarray], reading: ReadingOptions, stored: StoredReading, roles: dict[str, str], path: Path
) -> tuple[str, str]:
    """The kind of the scores, and the name of their array."""
    kind, chosen = reading.kind, [reading.score_columns] if reading.score_columns in arrays else []
    if not chosen and kind in (None, stored.kind) and len(stored.headings) == 1 and stored.headings[0] in arrays:
        kind, chosen = stored.kind, [stored.headings[0]]
    if named := [name for name in chosen or KINDS if name in KINDS and name in arrays]:
        if kind is not None and kind not in named:
            raise ValueError(f"{path} calls its scores {named[0]}, which contradicts --{kind}; drop the flag.")
        return kind or named[0], kind or named[0]
    if not chosen and any(name.rpartition(".")[2] == "weight" for name in arrays):
        raise ValueError(f"{path} holds a network's weights, not its scores; `setvalued logits` makes a score file.")
    free = [name for name in arrays if name not in ("labels", *roles.values(), *_OTHERS)]
    tables = [name for name in free if arrays[name].ndim >= 2]
    vectors = [name for name in free if arrays[name].dtype.kind == "f" and arrays[name].ndim == 1]
    candidates = chosen or tables or [name for name in free if name == UNNAMED] or vectors
    if len(candidates) != 1:
        raise ValueError(
            f"{path} holds {listed(list(arrays)) or 'nothing'}; choose the array of scores with --score-columns, "
            "or name it logits or probabilities."
        )
    return declared_kind(kind, path), str(candidates[0])


def _keep_columns(raw: RawScores, wanted: str, path: Path) -> None:
    n_columns = raw.scores.shape[1]
    classes = raw.classes if n_columns > 1 else Classes()
    columns = many_columns(wanted, classes.names or [""] * n_columns, path)
    raw.scores = raw.scores.take(columns, axis=1)
    raw.classes = classes.taken(columns) if classes else raw.classes
    for name in _BY_CLASS:
        if name in raw.arrays and raw.arrays[name].shape[-1:] == (n_columns,):
            raw.arrays[name] = raw.arrays[name].take(columns, axis=-1)
