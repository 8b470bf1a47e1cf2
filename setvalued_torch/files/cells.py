"""Split users' text files into cells, however pandas, Windows or a spreadsheet saved them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.text_files import Line, read_lines
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.spelling import parse_number

SAMPLE_ROWS = 50
# The comma comes late because, beside any other delimiter, it is a decimal mark.
_DELIMITERS = "\t;|,"
_INDEX_HEADING = re.compile(r"|index|level_0|unnamed: ?\d+(\.\d+)?", re.IGNORECASE)
_QUOTED_CELL = re.compile(r'(?<![^\n\t;|, ])"[^"]*+(?:""[^"]*+)*+(?:"|\Z)')


class Row(NamedTuple):
    line: int
    cells: list[str]

    def trimmed(self) -> "Row":
        """Without the empty cells at its end."""
        end = len(self.cells)
        while end and not self.cells[end - 1]:
            end -= 1
        return self if end == len(self.cells) else Row(self.line, self.cells[:end])


def split_rows(path: Path) -> Iterator[Row]:
    """Yield a table's rows, its header included, without holding the file in memory.

    Cells are separated by tabs, semicolons, bars or commas, or by spaces where lines end in a number. Blank rows
    and a preamble above the table are left out. Whether the first row is a header is for the caller to say.
    """
    rows = _split(path)
    yield from _without_preamble(list(islice(rows, SAMPLE_ROWS)), path)
    yield from rows


def count_index_columns(head: Sequence[list[str]]) -> int:
    """Count the leading columns of row numbers, given a table's first rows. A column of names is not counted."""
    count = 0
    while len(head) > 1 and all(len(cells) > count for cells in head) and len(head[0]) > count + 1:
        column = [cells[count] for cells in head]
        headed = _INDEX_HEADING.fullmatch(column[0]) and all(cell.isdecimal() for cell in column[1:])
        bare = count == 0 and len(column) > 2 and column == index_strings(len(column))
        if not (headed or bare):
            break
        count += 1
    return count


def _split(path: Path) -> Iterator[Row]:
    lines: Iterator[Line] = read_lines(path)
    head = []
    for line in islice(lines, SAMPLE_ROWS):
        _check_width(line, _DELIMITERS + " ", path)
        head.append(line)
    declared = re.fullmatch(r'"?sep=([^"\r])"?\s*', head[0].text) if head else None
    delimiter = declared[1] if declared else _delimiter([line.text for line in head])
    if _lacks_heading_of_row_names([line.text for line in head], delimiter):
        head[0] = Line(head[0].number, f'""{delimiter}{head[0].text}')
    lines = chain(head[1:] if declared else head, lines)
    for number, text in lines:
        _check_width(Line(number, text), delimiter, path)
        try:
            # NumPy's savetxt writes "# " before the header.
            cells = _cells(text.removeprefix("# ") if number == 1 else text, delimiter, lines)
        except csv.Error as error:
            if "field limit" not in str(error):
                raise ValueError(f"{path}, line {number}, cannot be split into cells: {error}.") from None
            fault, limit = f"{path}, line {number}, has too long a cell", f"{csv.field_size_limit():,} characters"
            raise limits.LimitError.past(fault, limit, "close its quotation mark, or remove the column") from None
        if any(cells):
            yield Row(number, cells)


def _lacks_heading_of_row_names(lines: list[str], delimiter: str) -> bool:
    """R's write.table starts each row with its quoted name, and gives that column no heading."""
    header, *rows = _QUOTED_CELL.sub('"', "\n".join(lines)).split("\n")
    headings = header.split(delimiter)
    if not rows or set(headings) != {'"'} or (len(headings) == 1 and not re.match(r'"\d+"', lines[1])):
        return False  # One quoted cell may be a title.
    cells = (row.split(delimiter) for row in rows)
    return all(len(row) == len(headings) + 1 and row[0] == '"' and row[-1] for row in cells)


def _check_width(line: Line, delimiters: str, path: Path) -> None:
    if len(line.text) >= limits.COLUMNS:
        limits.check_columns(1 + max(map(line.text.count, delimiters)), f"{path}, line {line.number},")


def _cells(text: str, delimiter: str, following: Iterator[Line]) -> list[str]:
    if delimiter == " ":
        text = " ".join(text.split())
    if '"' not in text:
        return list(map(str.strip, text.split(delimiter)))

    def lines() -> Iterator[str]:
        """The reader asks for more only while a quoted cell is open."""
        yield text
        yield from ("\n" + line.text for line in following)
        raise csv.Error("a quotation mark is never closed")

    return list(map(str.strip, next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True))))


def _delimiter(lines: list[str]) -> str:
    is_quoted_and_spaced = any(re.fullmatch(r'"[^"]*"( "[^"]*")+', text) for text in lines[:2])  # As R writes.
    lines = _QUOTED_CELL.sub("x", "\n".join(lines)).split("\n")

    def most(flags: Iterable[bool]) -> bool:
        return 2 * sum(flags) > len(lines)

    if _are_decimals_with_commas(lines if "," in lines[0] else lines[1:]):
        return "\t"
    found = [delimiter for delimiter in _DELIMITERS if most(delimiter in text for text in lines)]
    if found:
        # A column of prose may have a semicolon in most rows, but not in its heading.
        even = [delimiter for delimiter in found if len({text.count(delimiter) for text in lines}) == 1]
        return even[0] if even and found[0] not in lines[0] else found[0]
    if is_quoted_and_spaced or most(
        len(words) > 1 and parse_number(words[-1]) is not None for words in map(str.split, lines)
    ):
        return " "
    return "\t"  # One column, in which a comma or a space is part of the text.


def _are_decimals_with_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,07 are one number each: no whole number starts with 0 or has so many digits."""
    if not all(re.fullmatch(r"-?\d+(,\d+([eE]-?\d+)?)?", text) for text in lines):
        return False
    wholes = {text.partition(",")[0] for text in lines}
    repeats = len(wholes) < len(lines)  # If they were ids before a delimiter, they would all differ.
    return repeats and any(re.search(r",(0\d|\d{6})", text) for text in lines)


def _without_preamble(head: list[Row], path: Path) -> list[Row]:
    """Leave out the lines above the table. They start with no number, and have another count of cells than its rows."""
    body = head[len(head) // 2 :]
    if not body:
        return head
    fewest, most = min(len(row.trimmed().cells) for row in body), max(len(row.cells) for row in body)
    # A spreadsheet pads a title with empty cells, and a header may end in a few.
    widths = [len(row.trimmed().cells) for row in head]
    first = next(i for i, row in enumerate(head) if len(row.cells) >= fewest and fewest // 2 < widths[i] <= most)
    if any(parse_number(row.cells[0]) is not None for row in head[:first]):
        return head
    # A header that lacks one heading, or a first row that lacks one cell, must get its error.
    next_kinds, last_kinds = ([parse_number(cell) is None for cell in head[row].cells] for row in (first, -1))
    if first and 1 < widths[first - 1] == fewest - 1 and next_kinds == last_kinds:
        return head
    if first:
        lines = f"line {head[0].line}" if first == 1 else f"lines {head[0].line} to {head[first - 1].line}"
        warn(f"{path}, {lines}: skipped {head[0].cells[0][:80]!r} as a title above the table.", InputWarning)
    return head[first:]
