"""A table's content by column, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


class BadCell(NamedTuple):
    row: int
    message: str


@dataclass
class Columns:
    """Columns count from 0, as they stand in the file.

    Attributes:
        numbers: The columns that were read as numbers, side by side. A cell that is no number is NaN.
        places: Where each such column is in `numbers`.
        faults: For each such column, its first cell that is no number. It matters if the column holds scores.
        texts: The columns that were read as text.
    """

    numbers: np.ndarray
    places: dict[int, int]
    faults: dict[int, BadCell]
    texts: dict[int, list[str]]

    def values(self, column: int) -> np.ndarray:
        return self.numbers[:, self.places[column]]

    @np.errstate(invalid="ignore")
    def has_fractions(self, column: int) -> bool:
        """Whether it holds a number that is not whole, as scores do."""
        return column in self.places and bool((self.values(column) % 1 > 0).any())

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        places = [self.places[column] for column in columns]
        return self.numbers if places == list(range(self.numbers.shape[1])) else self.numbers.take(places, axis=1)

    def first_rows(self, count: int) -> "Columns":
        faults = {column: fault for column, fault in self.faults.items() if fault.row < count}
        texts = {column: cells[:count] for column, cells in self.texts.items()}
        return Columns(self.numbers[:count], self.places, faults, texts)


class Table(Protocol):
    """A table that is open at its first rows.

    Attributes:
        headings: One for each column; all are empty where there is no header.
        n_stored: How many of the columns the file holds. One more may be made from the description of an index.
        sample: The first rows, as text.
        lists: The columns that each column of lists was spread into.
    """

    headings: list[str]
    n_stored: int
    sample: list[list[str]]
    lists: list[range]

    def read(self, as_numbers: Sequence[int], as_text: Sequence[int]) -> Columns:
        """Read all the rows, once. A column may be read both ways."""
