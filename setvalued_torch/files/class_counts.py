"""Read how many training examples each class had."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import is_array_file, load_arrays, named_array, texts_of
from setvalued_torch.files.cells import parse_number, parse_whole_number
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.headings import TOTALS, key
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.parquet import is_parquet
from setvalued_torch.files.tables import all_rows
from setvalued_torch.files.text_files import read_lines, read_literal
from setvalued_torch.inputs.class_names import index_strings

_COUNT_WORDS = {"count", "counts", "n", "num", "freq", "frequency", "support", "size", "len", "examples", "images"}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.'\s]\d{3})+")
# As `uniq -c` writes them, and YAML.
_LINES = (re.compile(r"(?P<count>\d+) (?P<name>[^\W\d].*)"), re.compile(r"(?P<name>[^:]+): *(?P<count>\d+)"))


def read_class_counts(path: Path, classes: ClassOrder) -> Tensor:
    """The counts in the order of the classes. Beside names or numbers of classes, they may come in any order."""
    names, counts = _entries(path, len(classes.order))
    if names and len(names) == len(classes.order) + 1 and key(names[-1]) in TOTALS:
        names, counts = names[:-1], counts[:-1]
    if len(counts) != len(classes.order):
        raise ValueError(f"{path} has {len(counts):,} counts for {len(classes.order):,} classes; give one for each.")
    numbers = []
    for place, text in enumerate(counts):
        number = parse_whole_number(re.sub(r"\D", "", text) if _THOUSANDS.fullmatch(text) else text)
        # 1.000 and 1,000 may each be one or a thousand.
        if number is None or not 0 < number < 2**62 or text[-4:] in (".000", ",000"):
            whose = repr(names[place][:80]) if names else f"class {place}"
            raise ValueError(
                f"{path}: the count of {whose} is {text[:40]!r}; write a whole number above 0, with no separator."
            )
        numbers.append(number)
    class_of_count = _classes_of(names or index_strings(len(counts)), bool(names), classes, path)
    return torch.tensor(numbers)[np.argsort(class_of_count)]


def checked_class_counts(counts: np.ndarray, n_classes: int, path: Path) -> Tensor:
    """The counts that a score file holds itself."""
    is_vector = counts.shape == (n_classes,) and counts.dtype.kind in "iuf"
    if not (is_vector and ((counts > 0) & (counts < np.float64(2**62))).all() and not (counts % 1).any()):
        raise ValueError(f"{path}: class_counts must be {n_classes:,} whole numbers above 0; or leave it out.")
    return torch.from_numpy(counts.astype(np.int64))


def _entries(path: Path, n_classes: int) -> tuple[list[str] | None, list[str]]:
    """The classes, where the file names them, and their counts."""
    if is_array_file(path):
        arrays = load_arrays(path)
        counts = texts_of(named_array(arrays, None, "class_counts", path), "counts", path)
        names = texts_of(arrays["class_names"], "class names", path) if "class_names" in arrays else None
        return names if names and len(names) == len(counts) else None, counts
    lines = [] if is_parquet(path) else [text.strip() for _, text in read_lines(path)]
    if printed := re.fullmatch(r"\[([\d\s.]+)\]", " ".join(lines)):  # As NumPy prints an array.
        return None, printed[1].split()
    value = read_literal(lines, path) if lines else None
    if isinstance(value, dict):
        return list(map(str, value)), list(map(str, value.values()))
    if isinstance(value, list | tuple):
        return None, list(map(str, value))
    for pattern in _LINES:
        if lines and len(matches := [match for line in lines if (match := pattern.fullmatch(line))]) == len(lines):
            return [match["name"] for match in matches], [match["count"] for match in matches]
    return _from_rows([row.trimmed().cells for row in all_rows(path)], n_classes, path)


def _from_rows(rows: list[list[str]], n_classes: int, path: Path) -> tuple[list[str] | None, list[str]]:
    if len(rows) == 1:
        return None, rows[0]
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) == n_classes > 2:
        return rows[0], rows[1]
    is_headed = bool(rows) and (rows[0] in (["0"], ["", "0"]) or all(parse_number(cell) is None for cell in rows[0]))
    # pandas heads unnamed counts with 0, as in `label,0`.
    is_headed |= len(rows) == n_classes + 1 and len(rows[0]) > 1 and rows[0][-1] == "0"
    headings, body = (rows[0], rows[1:]) if is_headed else ([], rows)
    if len({len(cells) for cells in rows}) != 1 or not body:
        raise ValueError(f"{path} does not list counts; give each class a line, with its name and its count.")
    columns = [list(cells) for cells in zip(*body, strict=True)]
    numeric = [column for column, cells in enumerate(columns) if parse_number(cells[0]) is not None]
    headed = [column for column in numeric if headings and _COUNT_WORDS & set(key(headings[column]).split("_"))]
    if not headed and headings[-1:] == ["0"]:
        headed = [len(columns) - 1]
    if len(columns) > 2 and len(headed) != 1:
        raise ValueError(f"{path} has {len(columns)} columns; head the one that holds the counts 'count'.")
    if not headed and numeric == [0, 1] and sorted(columns[1]) == sorted(index_strings(n_classes)):
        headed = [0]
    counted = (headed or numeric or [len(columns) - 1])[-1]
    others = [column for column in range(len(columns)) if column != counted]
    worded = [column for column in others if column not in numeric]
    return columns[(worded or others[::-1])[0]] if others else None, columns[counted]


def _classes_of(names: Sequence[str], are_written: bool, classes: ClassOrder, path: Path) -> list[int]:
    index, everything = NameIndex(*classes.spellings), list(range(len(names)))
    found = [index.find(name) if are_written else [] for name in names]
    if are_written and list(names) in classes.spellings:  # Equal lists match even where names repeat.
        return everything
    if sorted(found) == [[place] for place in everything]:
        return [places[0] for places in found]
    numbers = [number for name in names if (number := parse_whole_number(name)) is not None]
    if sorted(numbers) != everything:
        strangers = [name for name, places in zip(names, found, strict=True) if len(places) != 1]
        fault = f"has counts for {listed(strangers)}, which the scores lack" if strangers else "has a class twice"
        remedy = "name each class once" if classes.names else "number them from 0, or name them with --class-names"
        raise ValueError(f"{path} {fault}; {remedy}.")
    if classes.moves_columns:
        raise ValueError(
            f"the counts in {path} could follow the columns of scores or --class-names, whose orders differ; "
            "write each class's name beside its count."
        )
    return numbers
