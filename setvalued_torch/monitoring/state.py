"""All that a monitor knows, as one immutable value, and the file that holds it."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from filelock import FileLock

from setvalued_torch.inputs.atomic import atomic_path, destination
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.limits import read_json
from setvalued_torch.monitoring.bets import Bets

FORMAT = "setvalued_torch monitor"
VERSION = 1


@dataclass(frozen=True)
class MonitorState:
    fit: int | None
    """The `Ready.identity` of the calibration."""
    layout: InputLayout
    false_alarm: float
    seed: int
    misses: Bets | None
    """None if labels cannot be watched, and `refusal` then says why."""
    refusal: str
    bound: float | None
    is_over_answers: bool
    changes: Bets | None
    """None without a reference."""
    cuts: list[list[float]]
    """For each event of `changes`: the reference's confidence at which it begins, and a number that breaks ties."""
    metadata: dict[str, Any]

    def to_document(self) -> dict[str, Any]:
        try:
            content = json.loads(json.dumps(asdict(self), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The metadata is not JSON ({error}); use text, finite numbers, lists and dicts."
            ) from None
        return {"format": FORMAT, "version": VERSION, "checksum": _checksum(content), "state": content}

    @classmethod
    def from_document(cls, document: Any, source: object) -> Self:
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError(f"{source} is not the state of a monitor; give a file that one has saved, or a new name.")
        if isinstance(version := document.get("version"), int) and version > VERSION:
            raise ValueError(f"{source} has format version {version}; upgrade setvalued_torch.")
        content = document.get("state")
        if version != VERSION or not isinstance(content, dict) or document.get("checksum") != _checksum(content):
            raise ValueError(f"{source} is damaged or was edited; restore it, or start a new monitor in another file.")
        content = json.loads(json.dumps(content), parse_float=_whole_if_it_is) | {"metadata": content["metadata"]}
        tests: dict[str, Any] = {
            name: content[name] and Bets.from_json(content[name]) for name in ("misses", "changes")
        }
        return replace(cls(**content), layout=InputLayout(**content["layout"]), **tests)


def read_document(path: str | os.PathLike[str]) -> Any:
    try:
        return read_json(Path(path))
    except (json.JSONDecodeError, UnicodeError):
        return None


def write_document(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as draft:
        draft.write_text(json.dumps(document) + "\n", encoding="utf-8")


def _whole_if_it_is(text: str) -> float:
    return int(value) if (value := float(text)).is_integer() and abs(value) < 2**53 else value


def _checksum(content: dict[str, Any]) -> str:
    """Tools that rewrite JSON may reorder its keys, or write 1.0 as 1."""
    return f"{zlib.crc32(json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True).encode()):08x}"


@contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """One process at a time is within this block. The system frees the lock of a process that is killed."""
    with FileLock(f"{destination(path)}.lock", is_singleton=True):
        yield
