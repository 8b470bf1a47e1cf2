"""Write the `.npz` file that holds a network's logits, a batch at a time."""

import json
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.inputs.limits import check_archive, parse_json

# Version 2 adds class_counts. A file without them is written as version 1, which every release reads.
FORMAT_VERSIONS = (1, 2)


@dataclass(frozen=True)
class DatasetRows:
    """What is known of each example and each class before a network runs. `labels` is empty for a file of features."""

    files: Sequence[str]
    labels: Sequence[int]
    class_names: Sequence[str]
    groups: Sequence[int] | None = None
    class_counts: Sequence[int] | None = None


def count_classes(training_labels: Sequence[int], n_classes: int) -> list[int] | None:
    """Count the training examples of each class. Return None if a class has none, as the labels are then incomplete."""
    counts = np.bincount(np.array(training_labels, dtype=np.int64), minlength=n_classes)
    return counts.tolist() if counts.all() else None


def write_logits_file(
    path: Path, batches: Iterable[np.ndarray], rows: DatasetRows, provenance: Mapping[str, object]
) -> dict[str, object]:
    """Write the file, with one batch in memory at a time. Return the provenance, with the accuracy added."""
    accuracy = Accuracy()
    with atomic_path(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        with _member(archive, "logits") as member:
            shape = (len(rows.files), len(rows.class_names))
            np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": shape})
            start = 0
            for batch in batches:
                member.write(batch.astype("<f4", copy=False).tobytes())
                if rows.labels:
                    accuracy.add(batch, rows.labels[start : start + len(batch)])
                start += len(batch)
            if start != len(rows.files):
                raise ValueError(f"{path} would have {start:,} rows of logits for {len(rows.files):,} files.")

        provenance = {**provenance, "images": len(rows.files)}
        if rows.labels:
            provenance |= {"top1": accuracy.top1, "top5": accuracy.top5}
        for name, array in _other_arrays(rows, provenance).items():
            with _member(archive, name) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return provenance


def read_provenance(path: Path) -> dict[str, object]:
    """The provenance of a logits file of a known version; empty for any other file, or none."""
    try:
        check_archive(path)
        with zipfile.ZipFile(path) as archive:
            version, provenance = (_scalar(archive, name) for name in ("format_version", "provenance"))
        return dict(parse_json(provenance, path)) if version in FORMAT_VERSIONS else {}
    except Exception:  # Whatever is wrong with it, it holds no logits to reuse.
        return {}


def _scalar(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False).item()


def _other_arrays(rows: DatasetRows, provenance: Mapping[str, object]) -> dict[str, np.ndarray]:
    arrays = {
        "labels": np.array(rows.labels, dtype=np.int64),
        "files": np.array(rows.files, dtype=np.str_),
        "class_names": np.array(rows.class_names, dtype=np.str_),
        "format_version": np.array(1 if rows.class_counts is None else 2, dtype=np.int64),
        "provenance": np.array(json.dumps(provenance, sort_keys=True)),
    }
    optional = {"groups": rows.groups, "class_counts": rows.class_counts}
    return arrays | {name: np.array(values, dtype=np.int64) for name, values in optional.items() if values is not None}


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # A bare ZipInfo carries a fixed date, so equal content gives equal files.
    return archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True)


class Accuracy:
    """A running count over the rows of one data set."""

    def __init__(self) -> None:
        self._rows = self._top1 = self._top5 = 0

    @property
    def top1(self) -> float:
        return self._top1 / self._rows

    @property
    def top5(self) -> float:
        return self._top5 / self._rows

    def add(self, logits: np.ndarray, labels: Sequence[int]) -> None:
        column = np.array(labels)[:, None]
        own = np.take_along_axis(logits, column, axis=1)
        # Equal logits, common in reduced precision, rank by class index as in the rules.
        ahead = (logits > own) | ((logits == own) & (np.arange(logits.shape[1]) < column))
        ranks = ahead.sum(axis=1)
        self._rows += len(labels)
        self._top1 += int((ranks < 1).sum())
        self._top5 += int((ranks < 5).sum())
