"""The columns that a flag means: by name, by pattern or by position."""

import csv
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from setvalued_torch.files.names import NameIndex, listed

_RANGE = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{0,9}))?")


def one_column(wanted: str, headings: Sequence[str], flag: str, path: Path) -> int:
    """`headings` are empty strings where the table has no header."""
    columns = _matching(wanted, headings, NameIndex(headings), flag, path)
    if len(columns) > 1:
        raise ValueError(f"{path} has {len(columns)} columns for {flag} {wanted}; give the position of one, from 1.")
    return columns[0]


def many_columns(wanted: str, headings: Sequence[str], path: Path) -> list[int]:
    """The columns of --score-columns, in the order given."""
    index = NameIndex(headings)
    items = [wanted] if index.find(wanted) else next(csv.reader([" ".join(wanted.splitlines())]), [])
    flag = "--score-columns"
    columns = [column for item in items or [""] for column in _matching(item.strip(), headings, index, flag, path)]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{flag} {wanted} takes a column of {path} twice; name each once.")
    return columns


def _matching(item: str, headings: Sequence[str], index: NameIndex, flag: str, path: Path) -> list[int]:
    if item and (named := index.find(item)):
        return named
    if span := _RANGE.fullmatch(item):
        first, last = span[1], span[3] if span[2] else span[1]
        if first in headings and last in headings and headings.index(first) <= headings.index(last):
            return list(range(headings.index(first), headings.index(last) + 1))  # Columns headed by numbers.
        if not 1 <= int(first) <= int(last or len(headings)) <= len(headings):
            raise ValueError(f"{flag} {item} does not fit {path}, whose columns count from 1 to {len(headings):,}.")
        return list(range(int(first) - 1, int(last or len(headings))))
    if item and (found := [column for column, name in enumerate(headings) if name and fnmatchcase(name, item)]):
        return found
    has = f"it has {listed([name for name in headings if name])}" if any(headings) else "it has no header"
    raise ValueError(f"{path} has no column {item!r} for {flag}: {has}. Positions count from 1, as in 2 or 3-12.")
