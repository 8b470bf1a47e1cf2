"""Decode and split users' text files, however pandas, Windows or a spreadsheet saved them."""

import codecs
import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The comma comes late because, beside any other delimiter, it is a decimal mark.
_DELIMITERS = "\t;|,"
_INDEX_HEADING = re.compile(r"|index|level_0|unnamed: ?\d+(\.\d+)?", re.IGNORECASE)
_UNDECODED = re.compile("[\x00\ufffd]")
_SAMPLE_LINES = 50


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines that are not blank, without their endings, numbered from 1 as an editor does."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        for number, text in enumerate(file, start=1):
            if _UNDECODED.search(text):
                raise ValueError(
                    f"{path}, line {number}, is not UTF-8 or UTF-16 text; save the file as UTF-8 (in Excel: CSV UTF-8)."
                )
            # Files joined with `cat` have marks in the middle, and DOS tools end a file with Ctrl-Z.
            text = text.rstrip("\n\x1a").lstrip("\ufeff")
            if text.strip():
                yield Line(number, text)


def read_rows(path: Path) -> Iterator[Row]:
    """Yield a table's rows, its header included, as trimmed cells, without holding the file in memory.

    Cells are separated by tabs, semicolons, bars or commas, or by spaces where lines end in a number.
    Blank rows, empty cells at the end of a row, a title above the table and a column of row numbers are
    left out. Whether the first row is a header, and whether rows are equally long, is for the caller to say.
    """
    rows = _split(path)
    head = _without_title(list(islice(rows, _SAMPLE_LINES)), path)
    start = _count_index_columns(head)
    for line, cells in chain(head, rows):
        if cells[start:]:
            yield Row(line, cells[start:])


def parse_number(cell: str) -> float | None:
    """The value of a cell written with a decimal point or a decimal comma, or None if it is no number."""
    if "_" in cell:  # Python would read the name 0_1 as 1.
        return None
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def parse_whole_number(cell: str) -> int | None:
    """The value of a cell such as 3, 3.0 or 3e+00, or None if it is no whole number."""
    value = parse_number(cell)
    return int(value) if value is not None and value.is_integer() else None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(_SPREADSHEET_SIGNATURES):
        raise ValueError(f"{path} is a workbook or an archive, not text; save the table as CSV.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def _split(path: Path) -> Iterator[Row]:
    lines = read_lines(path)
    head = list(islice(lines, _SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0].text) if head else None
    delimiter = declared[1] if declared else _delimiter([line.text for line in head])
    for number, text in chain(head[1:] if declared else head, lines):
        try:
            # NumPy's savetxt writes "# " before the header.
            cells = _cells(text.removeprefix("# ") if number == 1 else text, delimiter)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}, cannot be split into cells: {error}.") from None
        if cells:
            yield Row(number, cells)


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = " ".join(text.split())
    quoted = '"' in text
    parts = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) if quoted else None
    cells = [cell.strip() for cell in parts or text.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "x", text) for text in lines]

    def most(flags: Iterable[bool]) -> bool:
        return 2 * sum(flags) > len(lines)

    for delimiter in _DELIMITERS:
        if most(delimiter in text for text in unquoted):
            return delimiter
    if most(len(words) > 1 and parse_number(words[-1]) is not None for words in map(str.split, unquoted)):
        return " "
    return "\t"  # One column, in which a comma or a space is part of the text.


def _without_title(head: list[Row], path: Path) -> list[Row]:
    first = next((index for index, row in enumerate(head) if len(row.cells) > 1), 0)
    titles = head[:first]
    if 2 * first > len(head) or any(parse_number(row.cells[0]) is not None for row in titles):
        return head
    for line, (title,) in titles:
        warnings.warn(f"{path}, line {line}: skipped {title!r} as a title above the table.", stacklevel=2)
    return head[first:]


def _count_index_columns(head: list[Row]) -> int:
    """Count the leading columns of row numbers. An index of names is data, and stays."""
    count = 0
    while len(head) > 1 and all(len(row.cells) > count for row in head) and len(head[0].cells) > count + 1:
        column = [row.cells[count] for row in head]
        headed = _INDEX_HEADING.fullmatch(column[0]) and all(cell.isdecimal() for cell in column[1:])
        bare = count == 0 and len(column) > 2 and column == [str(index) for index in range(len(column))]
        if not (headed or bare):
            break
        count += 1
    return count
