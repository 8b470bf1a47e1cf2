"""Open a table, be it delimited text, JSON or Parquet."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.cells import SAMPLE_ROWS, Row, count_index_columns, split_rows
from setvalued_torch.files.columns import BadCell, Columns, Table
from setvalued_torch.files.headings import has_role, id_rank
from setvalued_torch.files.json_rows import is_json, json_rows
from setvalued_torch.files.lists import SpreadRows, item_headings, items_in
from setvalued_torch.files.parquet import ParquetTable, is_parquet
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.spelling import parse_number


def open_table(path: Path) -> Table:
    return ParquetTable(path) if is_parquet(path) else TextTable(path)


def all_rows(path: Path) -> Iterator[Row]:
    """The rows of a table of labels or names as text, its header included."""
    if not is_parquet(path):
        return json_rows(path) if is_json(path) else split_rows(path)
    table = ParquetTable(path)
    # The index comes first, where it cannot pass for the labels, unless its heading already tells.
    is_index = [not name or (i >= table.n_stored and id_rank(name) is None) for i, name in enumerate(table.headings)]
    order = sorted(range(len(is_index)), key=lambda column: not is_index[column])
    rows = zip(*table.read([], order).texts.values(), strict=True)
    return (Row(line, list(cells)) for line, cells in enumerate(chain([[table.headings[i] for i in order]], rows), 1))


class TextTable:
    """Rows of numbers, with any other columns around them, under an optional header."""

    def __init__(self, path: Path) -> None:
        self._path, has_keys = path, is_json(path)
        rows = json_rows(path) if has_keys else _from_weka(split_rows(path))
        head = list(islice(rows, SAMPLE_ROWS))
        trimmed = [row.trimmed() for row in head]
        has_header = has_keys or (bool(head) and _starts_with_header(trimmed, path))
        headings, head = (trimmed[0].cells if trimmed else []), head[has_header:]
        if head and not has_header:  # An empty last column counts, since it may be a class that lacks its scores.
            headings = [""] * max(len(headings), min(len(row.cells) for row in head))
        width = len(headings)
        cells = SpreadRows(headings, [(row.cells + [""] * width)[:width] for row in head], path)
        self.headings, self.lists, self.n_stored = cells.headings, cells.lists, len(cells.headings)
        # Files joined with `cat` repeat their header.
        has_words = any(heading and parse_number(heading) is None for heading in headings)
        body = (cells.spread(row) for row in chain(head, rows) if not (has_words and row.trimmed().cells == headings))
        first_rows = list(islice(body, SAMPLE_ROWS))
        self.sample = [(row.cells + [""] * self.n_stored)[: self.n_stored] for row in first_rows]
        self._rows = chain(first_rows, body)

    def read(self, as_numbers: Sequence[int], as_text: Sequence[int]) -> Columns:
        width, values, n_rows = len(self.headings), array("d"), 0
        texts: dict[int, list[str]] = {column: [] for column in as_text}
        faults: dict[int, BadCell] = {}
        # Labels may be written 1.0 beside scores that have decimal commas.
        marks = _DecimalMarks(self._path, [column for column in as_numbers if not has_role(self.headings[column])])
        n_missing, size = 0, self._path.stat().st_size
        for row in self._rows:
            cells = row.cells if len(row.cells) == width else row.trimmed().cells
            if len(cells) > width:
                raise ValueError(f"{self._uneven(row)}; fill in or remove the line.")
            cells = cells if len(cells) == width else cells + [""] * (width - len(cells))
            for column, kept in texts.items():
                kept.append(cells[column])
            chosen = cells if len(as_numbers) == width else [cells[column] for column in as_numbers]
            text = "\0".join(chosen)
            marks.check(text, cells, row.line)
            if (numbers := _plain_numbers(text, chosen)) is None:
                parsed = list(map(parse_number, chosen))
                n_missing += parsed.count(None)
                limits.check_expansion(8 * n_missing, size, self._path, limits.UNPACKED_TEXT_BYTES)
                numbers = [np.nan if number is None else number for number in parsed]
                for column, number in zip(as_numbers, parsed, strict=True):
                    if number is None and column not in faults:
                        faults[column] = BadCell(n_rows, self._fault(row, column))
            values.extend(numbers)
            n_rows += 1
        places = {column: place for place, column in enumerate(as_numbers)}
        return Columns(np.frombuffer(values).reshape(n_rows, len(as_numbers)), places, faults, texts)

    def _uneven(self, row: Row) -> str:
        count = len(row.trimmed().cells)
        return f"{self._path}, line {row.line}, has {count} cells where the first row has {len(self.headings)}"

    def _fault(self, row: Row, column: int) -> str:
        if column >= len(row.cells):
            return self._uneven(row)
        cell, heading = row.cells[column], self.headings[column]
        fault = f"{cell[:40]!r} is not a plain number" if cell else "a cell is empty"
        return f"{self._path}, line {row.line}: {fault} in column {repr(heading) if heading else column + 1}"


def _from_weka(rows: Iterator[Row]) -> Iterator[Row]:
    """Weka heads only the first probability, stars the highest, and writes the label 2:dog for the second class."""
    head = list(islice(rows, 2))
    if len(head) < 2 or head[0].cells[1:5] != ["actual", "predicted", "error", "distribution"]:
        yield from chain(head, rows)
        return
    (line, headings), last = head[0], len(head[1].trimmed().cells)
    yield Row(line, [*headings[:4], *(f"prob_{number}" for number in range(1, last - 3))])
    for line, cells in chain(head[1:], rows):
        numbered = [cell.partition(":")[0] for cell in cells[1:3]]
        yield Row(line, [cells[0], *numbered, *(cell.removeprefix("*") for cell in cells[3:])])


def _plain_numbers(joined: str, cells: list[str]) -> list[float] | None:
    """The quick way through a row that holds numbers only."""
    if "_" in joined:  # Python would read 0_1 as 1.
        return None
    try:
        return list(map(float, joined.replace(",", ".").split("\0") if "," in joined else cells))
    except ValueError:
        return None


class _DecimalMarks:
    """Refuses a file that has points in some numbers and commas in others, as 1.234 may then be a thousand."""

    def __init__(self, path: Path, columns: list[int]) -> None:
        self._path, self._columns = path, columns
        self._line_of: dict[str, int] = {}

    def check(self, text: str, cells: list[str], line: int) -> None:
        for mark in ".,":
            if mark in text and mark not in self._line_of:
                holders = (cells[column] for column in self._columns if mark in cells[column])
                if any(parse_number(cell) is not None for cell in holders):
                    self._line_of[mark] = line
        if len(self._line_of) == 2:
            raise ValueError(
                f"{self._path} has a point in a number on line {self._line_of['.']} and a comma in one on line "
                f"{self._line_of[',']}; save it with one decimal mark and no thousands separator."
            )


def _starts_with_header(head: list[Row], path: Path) -> bool:
    start = count_index_columns([row.cells for row in head])
    if start and not head[0].cells[0].isdecimal():
        return True
    first, *others = (row.cells[start:] for row in head)
    words = [column for column, cell in enumerate(first) if parse_number(cell) is None]
    if any(item_headings("", [items_in(first[column], path)]) for column in words):
        return False
    if words:
        if any(has_role(first[column]) for column in words):
            return True
        numbers = [cell for cell in first if parse_number(cell) is not None]
        below = [cells[column] for cells in others[:5] for column in words if column < len(cells)]
        if numbers and below and all(parse_number(cell) is None for cell in below):  # Columns of ids or of labels.
            return _are_rising(numbers) and not any(_all_digits(cells[-len(numbers) :]) for cells in others)
        # A data row with one bad or missing cell is no header, and must get its error.
        return len(words) > 2 or all(_all_digits([cell]) for cell in numbers)
    # pandas numbers its columns, and scikit-learn's classes are often numbers in rising order.
    is_shuffled_count = len(first) > 2 and sorted(first) == sorted(index_strings(len(first)))
    if not others or not (_are_rising(first) or is_shuffled_count):
        return False
    numbered = first == index_strings(len(first))
    if any(map(_all_digits, others)):
        if numbered:
            raise ValueError(
                f"{path}, line {head[0].line}, could be a header or scores; "
                "put a header of class names that are not numbers in its place, or above it."
            )
        return False
    if len(first) == 1:
        if numbered:
            warn(f"{path}, line {head[0].line}: took this 0 for pandas' heading, not a score.", InputWarning)
        return numbered
    if not numbered:
        warn(f"{path}, line {head[0].line}: read these whole numbers as class names.", InputWarning)
    return True


def _all_digits(cells: list[str]) -> bool:
    return all(cell.removeprefix("-").isdecimal() for cell in cells)


def _are_rising(cells: list[str]) -> bool:
    return _all_digits(cells) and all(float(a) < float(b) for a, b in pairwise(cells))
