"""Read how many training examples each class had."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.arrays import is_array_file, load_arrays, named_array, texts_of
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.headings import means, mentions
from setvalued_torch.files.parquet import is_parquet
from setvalued_torch.files.tables import all_rows
from setvalued_torch.files.text_files import read_lines, read_literal
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.named_values import counts_in_order
from setvalued_torch.inputs.spelling import parse_number, parse_whole_number

_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.'\s]\d{3})+")
# As `uniq -c` writes them, and YAML.
_LINES = (re.compile(r"(?P<count>\d+) (?P<name>[^\W\d].*)"), re.compile(r"(?P<name>[^:]+): *(?P<count>\d+)"))


def class_counts_for(order: ClassOrder, file: Path | None, own: np.ndarray | None, path: Path) -> Tensor | None:
    """The counts in a `file` of them, or else the `own` array of the score file at `path`."""
    if file or own is None:
        return _read_counts(file, order) if file else None
    is_vector = own.shape == (len(order.columns),) and own.dtype.kind in "iuf"
    if not (is_vector and ((own > 0) & (own < np.float64(2**62))).all() and not (own % 1).any()):
        raise ValueError(f"{path}: class_counts must be {len(order.columns):,} whole numbers above 0; or leave it out.")
    return torch.from_numpy(own.astype(np.int64))[order.columns]


def _read_counts(path: Path, order: ClassOrder) -> Tensor:
    """The counts in the order of the classes. Beside names or numbers of classes, they may come in any order."""
    names, counts = _entries(path, len(order.columns))
    if names and len(names) == len(order.columns) + 1 and means(names[-1], "total"):
        names, counts = names[:-1], counts[:-1]
    if len(counts) != len(order.columns):
        raise ValueError(f"{path} has {len(counts):,} counts for {len(order.columns):,} classes; give one for each.")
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
    return torch.tensor(_in_class_order(names, numbers, order, path))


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
    headed = [column for column in numeric if headings and mentions(headings[column], "class count")]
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


def _in_class_order(names: Sequence[str] | None, counts: list[int], order: ClassOrder, path: Path) -> Sequence[float]:
    numbered = Classes(range(len(counts)))
    if names and (order.classes.order_in(Classes(names)) or not numbered.order_in(Classes(names))):
        return counts_in_order(names, counts, order.classes or numbered, path)
    if order.moves_columns:
        raise ValueError(
            f"the counts in {path} could follow the columns of scores or --class-names, whose orders differ; "
            "write each class's name beside its count."
        )
    return counts_in_order(names or numbered.names, counts, numbered, path)
