"""Read a table of labels, and match its ids or file names to those of the scores or the images."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from setvalued_torch.files.cells import SAMPLE_ROWS, Row, count_index_columns
from setvalued_torch.files.column_flags import one_column
from setvalued_torch.files.headings import id_rank, label_column_among, label_rank
from setvalued_torch.files.imagenet import WORDNET_ID
from setvalued_torch.files.tables import all_rows
from setvalued_torch.files.text_files import format_suffix, read_lines, read_literal
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import listed, nfc_form, parse_number, parse_whole_number

_SUFFIX = re.compile(r"(?<=.)\.(?=\d?[A-Za-z])[A-Za-z0-9]{1,5}$")

_FILE_AND_LABEL = re.compile(r"(.+\.(?i:jpe?g|png|bmp|gif|tiff?|webp|wav|flac|mp[34]|txt))\s+(\S.*)")


class LabelEntry(NamedTuple):
    line: int
    name: str
    label: str


class RowNames:
    """Finds the rows that a cell may mean, with or without their folders and their suffix."""

    def __init__(self, names: Sequence[str], noun: str) -> None:
        self.names, self.noun = names, noun
        self._exact = set(names)
        self._by_last_part: dict[str, list[tuple[str, list[str]]]] = {}
        self._by_number: dict[int, list[str]] = {}
        for name in dict.fromkeys(names):
            *folders, last = _parts(name)
            for spelling in {last, _SUFFIX.sub("", last)}:
                self._by_last_part.setdefault(spelling, []).append((name, folders))
            if (number := parse_whole_number(name)) is not None:
                self._by_number.setdefault(number, []).append(name)

    def matches(self, cell: str, *, in_any_folder: bool = False) -> list[str]:
        if cell in self._exact and ("/" in cell or len(self._by_last_part.get(cell, ())) < 2):
            return [cell]
        *folders, last = _parts(cell)
        for spelling in (last, _SUFFIX.sub("", last)):
            found = [
                name
                for name, own in self._by_last_part.get(spelling, [])
                if in_any_folder or all(ours == theirs for ours, theirs in zip(own[::-1], folders[::-1], strict=False))
            ]
            if found:
                return [cell] if cell in found else found
        number = parse_whole_number(cell)  # A spreadsheet turns 007 into 7, and pandas 7 into 7.0.
        return [] if number is None else self._by_number.get(number, [])

    def labels(self, entries: Iterable[LabelEntry], path: Path, *, in_any_folder: bool = False) -> list[str]:
        """The label of each row. The entries may list other rows too."""
        labels: dict[str, str] = {}
        for line, name, label in entries:
            matches = self.matches(name, in_any_folder=in_any_folder)
            if len(matches) > 1:
                raise ValueError(
                    f"{path}, line {line}: {name!r} could be {matches[0]} or {matches[1]}; write the whole path."
                )
            if matches and not labels.get(matches[0]):  # A blank label yields to any other.
                labels[matches[0]] = label
            elif matches and label not in ("", labels[matches[0]]):
                raise ValueError(
                    f"{path}, line {line}, labels {matches[0]} as {label!r}, but an earlier line says "
                    f"{labels[matches[0]]!r}; keep one."
                )
        if missing := [name for name in self.names if name not in labels]:
            raise ValueError(
                f"{path} has no label for {len(missing):,} of the {len(self.names):,} {self.noun}, first of all "
                f"{missing[0]}; add the labels, or take those {self.noun} out."
            )
        return [labels[name] for name in self.names]


def _parts(path: str) -> list[str]:
    return nfc_form(path).replace("\\", "/").removeprefix("./").split("/")


class LabelTable:
    """A table with a column of labels. `known` are the names of the rows that want labels, if they have any."""

    def __init__(self, path: Path, known: RowNames | None, label_column: str | None) -> None:
        self.path, self._known = path, known
        self.rows = [self._split_name_and_label(row.trimmed()) for row in _rows(path)]
        self.width = max((len(row.cells) for row in self.rows), default=0)
        self.headings = self.rows[0].cells + [""] * (self.width - len(self.rows[0].cells)) if self.rows else []
        self.n_index_columns = count_index_columns([row.cells for row in self.rows[:SAMPLE_ROWS]])
        self._columns = range(self.n_index_columns, self.width)
        if label_column is not None:
            self._headed: int | None = one_column(label_column, self.headings, "--label-column", path)
        else:
            self._headed = label_column_among(self.headings, self._columns, lambda column: self.cells(column)[1:], path)
        self.other_columns = [column for column in self._columns if column != self._headed]
        self._is_named_by_flag = label_column is not None and not label_column.isdecimal()

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def name_column(self, id_column: str | None = None) -> tuple[int | None, int]:
        """The column that names most of the known rows, and how many. A column of row numbers is the last resort."""
        if self._known is None:
            return None, 0
        known, columns = self._known, self.other_columns
        if id_column in self.headings:
            columns = [self.headings.index(id_column)]
        elif self.n_index_columns and len(self._columns) == 1:
            columns = [0]
        # Where rows are named by numbers, labels look like names too, but fewer of them differ.
        counts = {
            column: sum(bool(known.matches(cell, in_any_folder=True)) for cell in set(self.cells(column)) - {""})
            for column in columns
        }
        best = [column for column, count in counts.items() if count == max(counts.values()) > 0]
        headed = [column for column in best if id_rank(self.headings[column]) is not None]
        if len(best) > 1:  # The label 0 matches the file 0.jpg too, so prefer a column that has the full names.
            best = [column for column in best if set(known.names) <= set(self.cells(column))] or best
        if len(best) > 1 and self._headed is None and not headed and len(self._columns) == 2:
            raise ValueError(
                f"either column of {self.path} could name the {known.noun}; head the column of labels 'label'."
            )
        return ((headed or best)[0], counts[best[0]]) if best else (None, 0)

    def label_column(self, name_column: int | None) -> int:
        if self._headed is not None:
            return self._headed
        others = [column for column in self._columns if column != name_column]
        if len(others) == 1 or (len(others) == 2 and name_column is None):
            return others[0] if len(others) == 2 and id_rank(self.headings[others[1]]) is not None else others[-1]
        flags = [column for column in others if set(map(parse_number, self.cells(column)[1:])) == {0, 1}]
        if len(flags) > 1 and len(flags) >= len(others) - 1:
            raise ValueError(
                f"{self.path} has {len(flags)} columns of 0 and 1. If they are one-hot labels, save the class of each "
                "row in one column; if one of them is the label, choose it with --label-column."
            )
        longest = max(self.rows, key=lambda row: len(row.cells))
        raise ValueError(
            f"{self.path}, line {longest.line}, has {len(longest.cells)} cell(s): {listed(longest.cells)}. Give a name "
            "and a label on each line, or head the column of labels 'label', or choose it with --label-column."
        )

    def entries(self, name_column: int, label_column: int) -> list[LabelEntry]:
        columns = zip(self.rows, self.cells(name_column), self.cells(label_column), strict=True)
        return [LabelEntry(row.line, name, _without_boxes(label)) for row, name, label in columns]

    def has_header(self, label_column: int, classes: Classes, n_rows: int) -> bool:
        first, *others = self.cells(label_column)
        if self._is_named_by_flag or (self.n_index_columns and not self.headings[0].isdecimal()):
            return True
        # pandas heads unnamed columns with numbers, which only the count of rows can tell from a label.
        if self.headings[self.n_index_columns :] in (["0"], ["0", "1"]) and len(others) == n_rows:
            return True
        if parse_number(first) is not None or WORDNET_ID.match(first):
            return False
        if len(others) == n_rows and any(id_rank(heading) is not None for heading in self.headings):
            return True
        if classes.find(first):
            return False
        return label_rank(first) is not None or (first not in others and len(self.rows) != n_rows)

    def check_widths(self) -> None:
        """Refuse a row with too many or too few cells. Where rows are paired in order, no id would reveal the fault."""
        width = len(self.rows[0].cells)
        for line, cells in self.rows:
            if len(cells) > width or (len(cells) < width and self._headed is None):
                raise ValueError(
                    f"{self.path}, line {line}, has {len(cells)} cells where the first row has {width}; "
                    "fill in or remove the line."
                )

    def _split_name_and_label(self, row: Row) -> Row:
        """Split a `name label` line again, if it was left whole or was also split at the spaces in the name."""
        line, cells = row
        if len(cells) == 1 and self._known is not None:
            parts = cells[0].rsplit(maxsplit=1)
            if len(parts) == 2 and self._known.matches(parts[0]):
                return Row(line, parts)
        if len(cells) == 1 and len(cells[0]) < 1000 and (both := _FILE_AND_LABEL.fullmatch(cells[0])):
            return Row(line, list(both.groups()))
        if len(cells) > 2 and self._known is not None and self._known.matches(name := " ".join(cells[:-1])):
            # In `7,photos/a.jpg,cat`, the first cell would pass for a part of the folder's name.
            is_whole = self._known.matches(cells[-2]) and re.search(r"[/\\]", cells[-2])
            is_spaced_folder = any(re.search(r"[/\\]", cell) for cell in cells[:-2])
            return row if is_whole and not is_spaced_folder else Row(line, [name, cells[-1]])
        return row


def _rows(path: Path) -> Iterable[Row]:
    """The rows of a table, or of a JSON file that lists the labels or maps ids to them."""
    if format_suffix(path) != ".json":
        return all_rows(path)
    value = read_literal([text for _, text in read_lines(path)], path)
    table: list[Sequence[object]] = []
    if isinstance(value, dict):
        table = [("id", "label"), *value.items()]
    elif isinstance(value, list):
        table = [("label",), *zip(value, strict=True)]
    if not table or not all(isinstance(cells[-1], str | int | float) for cells in table):
        raise ValueError(f'{path} does not list labels; write them as ["cat", "dog"], or {{"a.jpg": "cat"}}.')
    return (Row(line, list(map(str, cells))) for line, cells in enumerate(table))


def _without_boxes(label: str) -> str:
    """Drop the coordinates of bounding boxes that Kaggle writes after a WordNet id."""
    first = label.partition(" ")[0]
    return first if WORDNET_ID.fullmatch(first) else label
