"""Which columns of a table of scores are read as numbers, and which hold labels, ids, groups and strata."""

import re
from itertools import islice
from pathlib import Path

from setvalued_torch.files import headings as words
from setvalued_torch.files.cells import count_index_columns
from setvalued_torch.files.column_flags import many_columns, one_column
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.lists import plain_labels
from setvalued_torch.files.reading_options import ReadingOptions, StoredReading
from setvalued_torch.inputs.classes import Classes, Column
from setvalued_torch.inputs.spelling import are_whole_numbers, is_blank, parse_number

_MISSING = ("None", "none", "-")
_MEANT_AS_NUMBER = re.compile(r"[-+−]?(\d{1,3}([,.' \xa0]\d{3})+[.,]\d+|[\d.,]+\s?%)|#[A-Z/0]+[!?]")
_CELLS_TO_TELL = 8
_SHORT_CELL = 100
_MOST_SPARE_COLUMNS = 200


class TableLayout:
    """What the flags, the calibration, the headings and the first rows tell.

    Attributes:
        scores: The columns of --score-columns, if it was given.
        stored_scores: Else those with the headings of the fit, if the table has them all.
        candidates, textual: The columns that may hold scores and are read as numbers; and those to read as text.
    """

    def __init__(
        self, table: Table, reading: ReadingOptions, stored: StoredReading, path: Path, *, with_labels: bool
    ) -> None:
        self.headings, self.path, self._with_labels = table.headings, path, with_labels
        has_header, everything = any(self.headings), range(len(self.headings))
        self.index_columns = range(count_index_columns([self.headings] * has_header + table.sample))
        self._cells, self._by_heading = list(zip(*table.sample, strict=True)), Classes(self.headings)
        self._flagged = self._flagged_columns(reading)
        self.scores = None
        if reading.score_columns is not None:
            wanted = many_columns(reading.score_columns, self.headings[: table.n_stored], path)
            self.scores = [column for column in wanted if column not in self._flagged.values()]
            if not self.scores:
                raise ValueError(f"--score-columns {reading.score_columns} takes only labels or ids from {path}.")
        is_outranked = any(words.means(heading, "true label") for heading in self.headings)
        for role, heading in stored.roles.items():
            column = None if is_outranked and words.means(heading, "label") else self._by_heading.index(heading)
            if column is not None and column not in (*self._flagged.values(), *(self.scores or ())):
                self._flagged.setdefault(role, column)

        self._prose = {column for column in everything if _is_prose(self._cells[column])}.difference(*table.lists)
        unheaded = [column for column in everything if has_header and not self.headings[column]]
        taken = {*self._flagged.values(), *self.index_columns}
        self._indexes = [column for column in unheaded if column in (0, everything[-1]) and column not in taken]
        taken |= {*self._prose, *self._indexes, *(column for column in everything if self._is_never_a_class(column))}
        self.candidates = [column for column in range(table.n_stored) if column not in taken]
        self.lists = [sorted(set(columns) & set(self.candidates)) for columns in table.lists]
        found = {self._by_heading.index(heading) for heading in stored.headings if heading}
        self.has_stored_headings = bool(stored.headings) and len(found & set(self.candidates)) == len(stored.headings)
        is_as_stored = self.has_stored_headings and reading.kind in (None, stored.kind) and not self.scores
        self.stored_scores = [column for column in self.candidates if column in found] if is_as_stored else None
        self.candidates = self.scores or self.candidates
        # Short words and whole numbers may turn out to be ids, labels or the title of a row of totals.
        spare = [column for column in everything if self._is_word_or_count(column)]
        spare = spare if len(spare) <= _MOST_SPARE_COLUMNS else [column for column in spare if column in self._prose]
        with_role = (column for column in everything if words.has_role(self.headings[column]))
        self.textual = sorted({0, *self._flagged.values(), *self._indexes, *with_role, *spare})

    def title(self, column: int) -> str:
        return self.headings[column] or f"column {column + 1}"

    def first_cell(self, column: int) -> str:
        return self._cells[column][0]

    def likely_labels(self, columns: Columns) -> Column:
        """The labels, as far as they can be told before the scores are. Without any, they are all blank."""
        ranks = {
            column: words.label_rank(self.headings[column]) for column in filter(self._is_word_or_count, self.textual)
        }
        headed = sorted((rank, column) for column, rank in ranks.items() if rank is not None)
        column = self._flagged.get("labels", headed[0][1] if headed else None)
        return Column.of(
            [""] * len(columns.numbers) if column is None else plain_labels(columns.texts[column], self.path)
        )

    def roles(self, columns: Columns, scores: list[int]) -> dict[str, int]:
        """The columns of labels, ids, groups and strata, among those that hold no scores."""
        taken = {*scores, *self._flagged.values(), *self.index_columns}
        free = [column for column in self.textual if column not in taken]
        roles: dict[str, int | None] = dict(self._flagged)
        if "labels" not in roles and self._with_labels:
            roles["labels"] = words.label_column_among(self.headings, free, columns.texts.__getitem__, self.path)
        if "ids" not in roles:
            roles["ids"] = self._id_column(columns, free)
        for role in ("groups", "strata"):
            roles.setdefault(role, next((column for column in free if words.means(self.headings[column], role)), None))
        return {role: column for role, column in roles.items() if column is not None}

    def _flagged_columns(self, reading: ReadingOptions) -> dict[str, int]:
        named = [(role, flag, name) for role, flag, name in reading.row_columns if name]
        # The flag may be meant for a file of labels, or for the file that the calibration came from.
        if (name := reading.label_column) is not None:
            is_position = name.isdecimal() and reading.labels is None
            if self._with_labels or is_position or self._by_heading.find(name):
                named.append(("labels", "--label-column", name))
        return {role: one_column(name, self.headings, flag, self.path) for role, flag, name in named}

    def _id_column(self, columns: Columns, free: list[int]) -> int | None:
        ranks = {column: rank for column in free if (rank := words.id_rank(self.headings[column])) is not None}
        ranks |= {column: 1 for column in free if column in self._indexes}
        if 0 in free and 0 in self._prose and not words.has_role(self.headings[0]) and len(columns.numbers) > 1:
            ranks.setdefault(0, 4)
        for column in sorted(ranks, key=ranks.__getitem__):
            cells = columns.texts[column]
            if ranks[column] < 2 or len(set(cells)) == len(cells):  # A patient_id that repeats names no row.
                return column
        return None

    def _is_never_a_class(self, column: int) -> bool:
        """ImageNet has a class named file, and there are classes named target, group and id."""
        heading = self.headings[column]
        return words.means(heading, "true label", "strata") or words.key(heading) in ("label", "labels", "groups")

    def _is_word_or_count(self, column: int) -> bool:
        cells = _first_filled(self._cells[column])
        if column in self._prose:
            return max(map(len, cells)) <= _SHORT_CELL
        return bool(cells) and are_whole_numbers(cells)


def _first_filled(cells: tuple[str, ...]) -> list[str]:
    return list(islice((cell for cell in cells if not is_blank(cell) and cell not in _MISSING), _CELLS_TO_TELL))


def _is_prose(cells: tuple[str, ...]) -> bool:
    """Whether the column is plainly not one of numbers. A faulty column of scores must get its error."""
    filled = _first_filled(cells)
    numbers = sum(parse_number(cell) is not None or bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in filled)
    return 2 * numbers < len(filled)
