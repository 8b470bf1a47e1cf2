"""The columns that a flag means: by name, by pattern or by position."""

import csv
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import listed

_RANGE = re.compile(r"(?:column )?([0-9]{1,9})(?:(-)([0-9]{0,9}))?")


def one_column(wanted: str, headings: Sequence[str], flag: str, path: Path) -> int:
    """`headings` are empty strings where the table has no header."""
    columns = _matching(wanted, headings, Classes(headings), flag, path)
    if len(columns) > 1:
        raise ValueError(f"{path} has {len(columns)} columns for {flag} {wanted}; give the position of one, from 1.")
    return columns[0]


def many_columns(wanted: str, headings: Sequence[str], path: Path, flag: str = "--score-columns") -> list[int]:
    """The columns of a flag that takes several, in the order given."""
    index = Classes(headings)
    items = [wanted] if wanted in headings else next(csv.reader([" ".join(wanted.splitlines())]), [])
    columns = [column for item in items or [""] for column in _matching(item.strip(), headings, index, flag, path)]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{flag} {wanted} takes a column of {path} twice; name each once.")
    return columns


def _matching(item: str, headings: Sequence[str], index: Classes, flag: str, path: Path) -> list[int]:
    span = _RANGE.fullmatch(item)
    if item and (item in headings or not span) and (named := index.find(item)):
        return named
    if span:
        first, last = span[1], span[3] if span[2] else span[1]
        if first in headings and last in headings and headings.index(first) <= headings.index(last):
            return list(range(headings.index(first), headings.index(last) + 1))  # Columns headed by numbers.
        if not 1 <= int(first) <= int(last or len(headings)) <= len(headings):
            raise ValueError(f"{flag} {item} does not fit {path}, whose columns count from 1 to {len(headings):,}.")
        return list(range(int(first) - 1, int(last or len(headings))))
    for pattern in (item, f"{item}_*") if item else ():  # A column of lists has become logits_0, logits_1 and so on.
        if found := [column for column, name in enumerate(headings) if name and fnmatchcase(name, pattern)]:
            return found
    has = f"it has {listed([name for name in headings if name])}" if any(headings) else "it has no header"
    raise ValueError(f"{path} has no column {item!r} for {flag}: {has}. Positions count from 1, as in 2 or 3-12.")
