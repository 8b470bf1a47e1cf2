"""Cells that hold a score for each class: lists, vectors and maps, as JSON, Python, NumPy, torch or R writes them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from setvalued_torch.files.cells import Row
from setvalued_torch.files.headings import label_rank
from setvalued_torch.files.text_files import parse_literal
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.class_names import natural_key
from setvalued_torch.inputs.spelling import parse_number

Items = dict[str, str]
"""Each number as text, under its class or its position."""

_LIST = re.compile(r"(?:(?:tensor|array|c|\w*Vector)\(|\((?=.*,)|(?=\[))\[*+([^\[\]()]*+)[\])]++(?:,[^\[\]]*+)?")
_CUT_LIST = re.compile(r"[^\]]*\[ ?-?\d*\.\d[\de+-]*,?")
_SCALAR = re.compile(r"(?:np\.\w+|tensor)\(([^()\[]*)\)")


def items_of(value: object) -> Items:
    """The numbers in a list, in a map from classes, in Spark's vector, or in a pipeline's pairs of label and score."""
    if isinstance(value, dict) and value.keys() >= {"type", "values"}:
        value = None if value.get("indices") is not None else value["values"]  # Only features are sparse.
    if isinstance(value, list) and all(isinstance(item, dict) and item.keys() == {"label", "score"} for item in value):
        value = dict(
            sorted(((str(item["label"]), item["score"]) for item in value), key=lambda pair: natural_key(pair[0]))
        )
    pairs = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return {str(name): str(number)[:100] for name, number in pairs}


def items_in(cell: str, path: Path) -> Items:
    """Empty if the cell holds no list or map of numbers."""
    if not cell.endswith((")", "]", "}")):
        return {}
    cell = _SCALAR.sub(r"\1", cell) if "(" in cell[1:] and not cell.startswith("tensor(") else cell
    if cell.lstrip("[").startswith("{"):
        with suppress(ValueError):  # It may be any text.
            return items_of(parse_literal(cell, path))
    match = _LIST.fullmatch(cell)
    return {str(index): part for index, part in enumerate(match[1].replace(",", " ").split())} if match else {}


def item_headings(heading: str, sample: Sequence[Items]) -> dict[str, str]:
    """The heading of each item, if the first rows mostly have numbers that are not all whole, as tokens are."""
    first = next(filter(None, sample), {})
    numbers = [text for items in sample for text in items.values() if parse_number(text) is not None]
    are_scores = 2 * len(numbers) > sum(map(len, sample)) and not all(text.lstrip("-").isdecimal() for text in numbers)
    if not are_scores or label_rank(heading) is not None or "..." in first.values():
        return {}
    return {name: f"{heading}_{name}" if heading and len(first) > 1 else heading for name in first}


def plain_labels(cells: list[str], path: Path) -> list[str]:
    """The labels, with 2 for tensor(2), for [2] and for the one-hot [0, 0, 1]."""
    plain = {}
    for cell in set(cells):
        numbers = list(map(parse_number, items_in(_SCALAR.sub(r"[\1]", cell), path).values()))
        if len(numbers) == 1 and numbers[0] is not None:
            plain[cell] = f"{numbers[0]:.15g}"
        elif numbers.count(1) == 1 and numbers.count(0) == len(numbers) - 1:
            plain[cell] = str(numbers.index(1))
    return [plain.get(cell, cell) for cell in cells] if plain else cells


def in_order(items: Items, names: Sequence[str]) -> list[str]:
    """A cell for each name. If the items are others, each cell says so, and is then reported as no number."""
    if len(items) == len(names) and all(name in items for name in names):
        return [items[name] for name in names]
    return [f"{len(items)} items for {len(names)} classes" if items else ""] * len(names)


class SpreadRows:
    """Gives each item of a column of lists a column of its own: logits becomes logits_0, logits_1 and so on."""

    def __init__(self, headings: list[str], sample: list[list[str]], path: Path) -> None:
        self._path, self._width = path, len(headings)
        self._names: dict[int, list[str]] = {}
        self.headings: list[str] = []
        self.lists: list[range] = []
        for column, heading in enumerate(headings):
            if items := item_headings(heading, [items_in(cells[column], path) for cells in sample]):
                self._names[column] = list(items)
                self.lists.append(range(len(self.headings), len(self.headings) + len(items)))
            elif sample and _CUT_LIST.fullmatch(sample[0][column]):
                raise ValueError(f"{path} has lists that its delimiter cuts apart; quote them, or save JSON Lines.")
            self.headings += items.values() or [heading]
            limits.check_columns(len(self.headings), path)

    def spread(self, row: Row) -> Row:
        if not self._names:
            return row
        cells = row.cells + [""] * (self._width - len(row.cells))
        for column, names in reversed(self._names.items()):
            cells[column : column + 1] = in_order(items_in(cells[column], self._path), names)
        return Row(row.line, cells)
