"""Read a CSV of scores as the named arrays that an .npz file would hold."""

import warnings
from array import array
from collections.abc import Iterable
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from setvalued_torch.files.arrays import UNNAMED
from setvalued_torch.files.text_tables import Row, parse_number, read_rows

# A column with one of these headings holds something other than a class's scores.
_ROLES = {
    **dict.fromkeys(("label", "labels", "target", "true_label", "y_true"), "labels"),
    **dict.fromkeys(("file", "files", "filename", "path"), "files"),
    **dict.fromkeys(("group", "groups"), "groups"),
    **dict.fromkeys(("stratum", "strata"), "strata"),
}
_REMEDY = "only columns headed label, file or group may hold anything but scores"
_SAMPLE_ROWS = 50
_ROWS_TO_TELL_A_COUNTER = 10


def column_roles(header: list[str]) -> dict[str, int]:
    """Where the columns of labels, file names and groups are, of those that the header names."""
    roles = {}
    for column, heading in enumerate(header):
        name = "_".join(heading.lower().split())
        if name in _ROLES:
            roles[_ROLES[name]] = column
        elif column == 0 and name in ("", "id", "unnamed:_0"):  # An index of names.
            roles["files"] = column
    return roles


def read_score_table(path: Path) -> dict[str, np.ndarray]:
    """Read one row for each example and one column for each class, under an optional header."""
    rows = read_rows(path)
    head = list(islice(rows, _SAMPLE_ROWS))
    header = head.pop(0).cells if head and _starts_with_header(head, path) else []
    if not head:
        raise ValueError(f"{path} has no rows of scores.")
    width = len(header or head[0].cells)
    roles = column_roles(header)
    score_columns = [column for column in range(width) if column not in roles.values()]

    values = array("d")
    texts: dict[str, list[str]] = {role: [] for role in roles}
    line_of_mark: dict[str, int] = {}
    for line, cells in chain(head, rows):
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {line}, has {len(cells)} cells where the first row has {width}; "
                "fill in or remove the line."
            )
        for role, column in roles.items():
            texts[role].append(cells[column])
        scores = [cells[column] for column in score_columns]
        _check_one_decimal_mark("".join(scores), line, line_of_mark, path)
        values.extend(_numbers(Row(line, scores), path))

    names = [header[column] for column in score_columns] if header else []
    arrays = {role: np.array(cells) for role, cells in texts.items()}
    if score_columns:
        arrays[UNNAMED] = np.frombuffer(values).reshape(-1, len(score_columns))
        _check_no_counter(arrays[UNNAMED], names, path)
    if names and names != _counting(len(names)):
        arrays["class_names"] = np.array(names)
    return arrays


def _counting(length: int) -> list[str]:
    return [str(number) for number in range(length)]


def _starts_with_header(head: list[Row], path: Path) -> bool:
    first, *others = (row.cells for row in head)
    words = [cell for cell in first if parse_number(cell) is None]
    if words:
        # A data row with one bad or missing cell is no header, and must get its error.
        has_role = any(first[column] for column in column_roles(first).values())
        return has_role or len(words) > 2 or not any(map(_has_fraction, first))
    # pandas numbers its columns, and scikit-learn's classes are often numbers in rising order.
    if not others or not _all_digits(first) or any(int(a) >= int(b) for a, b in pairwise(first)):
        return False
    numbered = first == _counting(len(first))
    if any(map(_all_digits, others)):
        if numbered:
            raise ValueError(
                f"{path}, line {head[0].line}, could be a header or scores; "
                "put a header of class names that are not numbers in its place, or above it."
            )
        return False
    if not numbered:
        warnings.warn(f"{path}, line {head[0].line}: read these whole numbers as class names.", stacklevel=2)
    return True


def _all_digits(cells: list[str]) -> bool:
    return all(cell.removeprefix("-").isdecimal() for cell in cells)


def _has_fraction(cell: str) -> bool:
    return parse_number(cell) is not None and not _all_digits([cell])


def _numbers(row: Row, path: Path) -> Iterable[float]:
    try:
        return list(map(float, row.cells))
    except ValueError:
        numbers = list(map(parse_number, row.cells))
    if None in numbers:
        cell = row.cells[numbers.index(None)]
        fault = f"{cell!r} is not a plain number" if cell else "a cell is empty"
        raise ValueError(f"{path}, line {row.line}: {fault}; {_REMEDY}.")
    return [number for number in numbers if number is not None]


def _check_one_decimal_mark(text: str, line: int, line_of_mark: dict[str, int], path: Path) -> None:
    for mark in ".,":
        if mark in text:
            line_of_mark.setdefault(mark, line)
    if len(line_of_mark) == 2:
        raise ValueError(
            f"{path} has a point in a number on line {line_of_mark['.']} and a comma in one on line "
            f"{line_of_mark[',']}; save it with one decimal mark and no thousands separator."
        )


def _check_no_counter(scores: np.ndarray, names: list[str], path: Path) -> None:
    """Refuse a column of labels or row numbers, which would otherwise pass for one more class."""
    sample = scores[:1000]
    whole = (sample == sample.round()).all(axis=0)
    suspects = np.flatnonzero(whole & (sample != sample[0]).any(axis=0))
    rounded_probabilities = sample.min() >= 0 and np.allclose(sample.sum(axis=1), 1, atol=0.05)
    if len(sample) < _ROWS_TO_TELL_A_COUNTER or whole.all() or rounded_probabilities or not len(suspects):
        return
    column = repr(names[suspects[0]]) if names else suspects[0] + 1
    raise ValueError(
        f"{path}: column {column} holds only whole numbers, unlike the scores beside it; "
        "head it label if it holds the labels, or remove it."
    )
