"""Which columns of a table of scores are read as numbers, and which hold labels, ids, groups and strata."""

import re
from itertools import islice
from pathlib import Path

from setvalued_torch.files import headings as words
from setvalued_torch.files.cells import count_index_columns, parse_number
from setvalued_torch.files.column_flags import many_columns, one_column
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.names import NameIndex
from setvalued_torch.files.reading_options import ReadingOptions

_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "-", "?"}
_MEANT_AS_NUMBER = re.compile(r"[-+−]?(\d{1,3}([,.' \xa0]\d{3})+[.,]\d+|[\d.,]+\s?%)|#[A-Z/0]+[!?]")
_CELLS_TO_TELL = 8
_SHORT_CELL = 100
_MOST_SPARE_COLUMNS = 32


class TableLayout:
    """What the flags, the headings and the first rows tell.

    Attributes:
        scores: The columns of --score-columns, if it was given.
        candidates: The columns that may hold scores.
        numeric, textual: The columns to read as numbers, and as text.
    """

    def __init__(self, table: Table, reading: ReadingOptions, path: Path, *, with_labels: bool) -> None:
        self.headings, self._path, self._with_labels = table.headings, path, with_labels
        has_header, everything = any(self.headings), range(len(self.headings))
        self.index_columns = range(count_index_columns([self.headings] * has_header + table.sample))
        self._flagged = {
            role: one_column(name, self.headings, flag, path) for role, flag, name in reading.row_columns if name
        }
        # The flag may be meant for a file of labels, or for the file that the calibration came from.
        if (name := reading.label_column) is not None:
            is_position = name.isdecimal() and reading.labels is None
            if with_labels or is_position or NameIndex(self.headings).find(name):
                self._flagged["labels"] = one_column(name, self.headings, "--label-column", path)

        taken = {*self._flagged.values(), *self.index_columns}
        self.scores = None
        if reading.score_columns is not None:
            wanted = many_columns(reading.score_columns, self.headings[: table.n_stored], path)
            self.scores = [column for column in wanted if column not in self._flagged.values()]
            if not self.scores:
                raise ValueError(f"--score-columns {reading.score_columns} takes only labels or ids from {path}.")
        cells = list(zip(*table.sample, strict=True))
        self._prose = {column for column in everything if has_header and self._is_prose(column, cells[column])}
        unheaded = [column for column in everything if has_header and not self.headings[column]]
        self._indexes = [column for column in unheaded if column in (0, everything[-1]) and column not in taken]
        taken |= {*self._prose, *self._indexes}
        self.candidates = [column for column in range(table.n_stored) if column not in taken]
        self.numeric = self.scores or self.candidates
        with_role = (column for column in everything if words.has_role(self.headings[column]))
        # Short words and whole numbers may turn out to be ids, labels or the title of a row of totals.
        spare = [column for column in everything if self._is_word_or_count(column, cells[column][:_CELLS_TO_TELL])]
        spare *= len(spare) <= _MOST_SPARE_COLUMNS
        self.textual = sorted({0, *self._flagged.values(), *self._indexes, *with_role, *spare})

    def title(self, column: int) -> str:
        return self.headings[column] or f"column {column + 1}"

    def label_words(self, columns: Columns) -> set[str]:
        """The labels that are not numbers, which name classes."""
        headed = (column for column in self._prose if words.label_rank(self.headings[column]) is not None)
        holders = [self._flagged["labels"]] if "labels" in self._flagged else headed
        return {cell for column in holders for cell in set(columns.texts[column]) if parse_number(cell) is None}

    def roles(self, columns: Columns, scores: list[int]) -> dict[str, int]:
        """The columns of labels, ids, groups and strata, among those that hold no scores."""
        taken = {*scores, *self._flagged.values(), *self.index_columns}
        free = [column for column in self.textual if column not in taken]
        roles: dict[str, int | None] = dict(self._flagged)
        if "labels" not in roles and self._with_labels:
            roles["labels"] = words.label_column_among(self.headings, free, columns.texts.__getitem__, self._path)
        if "ids" not in roles:
            roles["ids"] = self._id_column(columns, free)
        for role, names in (("groups", words.GROUPS), ("strata", words.STRATA)):
            roles.setdefault(role, next((c for c in free if words.key(self.headings[c]) in names), None))
        return {role: column for role, column in roles.items() if column is not None}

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

    def _is_word_or_count(self, column: int, cells: tuple[str, ...]) -> bool:
        return max(map(len, cells)) <= _SHORT_CELL if column in self._prose else cells[0].isdecimal()

    def _is_prose(self, column: int, cells: tuple[str, ...]) -> bool:
        """Whether the column is plainly not one of numbers. A faulty column of scores must get its error."""
        filled = list(islice((cell for cell in cells if cell.casefold() not in _MISSING), _CELLS_TO_TELL))
        if not filled:
            heading = self.headings[column]
            is_remark = words.key(heading).rstrip("s") in ("note", "comment", "remark")
            return is_remark or (words.is_bookkeeping(heading) and not words.split_affix(heading))
        numbers = sum(parse_number(cell) is not None or bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in filled)
        return 2 * numbers < len(filled)
