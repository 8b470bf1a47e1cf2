"""How large and how deep a user's file may be, and parsers that keep to that. Imports nothing heavy."""

import json
import re
import tomllib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ARRAY_BYTES = 256 * 10**9
LINE_CHARACTERS = 32 * 10**6
COLUMNS = 2 * 10**6
NESTING = 100
JSON_BYTES = 256 * 10**6
TOML_CHARACTERS = 10**6
LITERAL_CHARACTERS = 2 * 10**6
IMAGE_PIXELS = 500 * 10**6  # Applies both before and after resizing.
IMAGE_ASPECT = 1000
NETWORK_SIDE = 4096
IDX_BYTES = 256 * 10**6
XML_BYTES = 10**6
# A compressed file may unpack to this many times its size, or to the size below, whichever is more.
EXPANSION = 200
UNPACKED_ARRAY_BYTES = 500 * 10**6
UNPACKED_TEXT_BYTES = 100 * 10**6

# tomllib takes quadratic time and memory over a key such as a.b.c, before any depth could be measured.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{NESTING}}}""")


class LimitError(ValueError):
    """A file is past one of the limits in docs/limits.md."""

    @classmethod
    def past(cls, fault: str, limit: str, remedy: str) -> "LimitError":
        return cls(f"{fault}, past the limit of {limit} (see docs/limits.md); {remedy}.")


def read_json(path: Path) -> Any:
    """As `parse_json`, for a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    with path.open("rb") as file:
        check_json_size(path.stat().st_size, path)
        return parse_json(file.read(), path)


def parse_json(text: str | bytes, source: object) -> Any:
    """Raise a `LimitError` that names `source` past a limit, and any other fault as `json.loads` does."""
    check_json_size(len(text), source)
    return _parse_shallow(lambda: json.loads(text), source)


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """Raise a `LimitError` that names `source` past a limit, and any other fault as `tomllib.loads` does."""
    if len(text) > TOML_CHARACTERS:
        fault = f"{source} has {len(text):,} characters"
        raise LimitError.past(fault, f"{TOML_CHARACTERS:,} for TOML", "check that it is the right file")
    if _DEEP_KEY.search(text):
        raise too_deep(source)
    return _parse_shallow(lambda: tomllib.loads(text), source)


def check_nesting(value: object, source: object) -> None:
    """Refuse containers that lie too deep in one another, or in themselves."""
    level = [value]
    for _ in range(NESTING + 1):
        containers = {id(item): item for item in level if isinstance(item, dict | list | tuple)}.values()
        if not containers:
            return
        level = [item for held in containers for item in (held.values() if isinstance(held, dict) else held)]
    raise too_deep(source)


def too_deep(source: object) -> LimitError:
    return LimitError.past(f"{source} is nested too deeply", f"{NESTING} levels", "flatten it")


def check_columns(count: int, source: object) -> None:
    if count > COLUMNS:
        raise LimitError.past(f"{source} has too many cells in a row", f"{COLUMNS:,} columns", "give each row a line")


def check_array_size(n_bytes: int, source: object) -> None:
    if n_bytes > ARRAY_BYTES:
        fault = f"{source} declares an array of {in_units(n_bytes)}"
        raise LimitError.past(fault, in_units(ARRAY_BYTES), "if the file is not damaged, save fewer rows")


def check_expansion(unpacked: int, packed: int, source: object, always_allowed: int = UNPACKED_ARRAY_BYTES) -> None:
    """Refuse a small file that would fill the memory: `packed` of its bytes stand for `unpacked`."""
    check_array_size(unpacked, source)
    if unpacked > max(always_allowed, EXPANSION * packed):
        fault = f"{source} unpacks from {in_units(packed)} to {in_units(unpacked)} or more"
        limit = f"{in_units(always_allowed)} or {EXPANSION} times its size"
        raise LimitError.past(fault, limit, "save it dense and without compression")


def check_archive(path: Path) -> None:
    """Refuse a zip file, such as an .npz or a checkpoint, that unpacks to too much. Any other file passes."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return
    check_expansion(unpacked, path.stat().st_size, path)


def in_units(n_bytes: int) -> str:
    """A size for a message.

    >>> in_units(310), in_units(256 * 10**9), in_units(4_120 * 10**9)
    ('310 bytes', '256 GB', '4.12 TB')
    """
    if n_bytes >= 10**18:
        return "over a million TB"
    for unit, size in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if n_bytes >= size:
            return f"{round(n_bytes / size, 2):,g} {unit}"
    return f"{n_bytes} bytes"


def check_json_size(n_bytes: int, source: object) -> None:
    if n_bytes > JSON_BYTES:
        fault = f"{source} has {in_units(n_bytes)}"
        raise LimitError.past(fault, f"{in_units(JSON_BYTES)} for JSON", "check that it is the right file")


def _parse_shallow(parse: Callable[[], Any], source: object) -> Any:
    try:
        value = parse()
    except RecursionError:
        raise too_deep(source) from None
    check_nesting(value, source)
    return value
