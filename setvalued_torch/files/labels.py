"""Read files of labels and of class names, and turn labels of any spelling into class indices."""

import unicodedata
from collections import Counter
from difflib import get_close_matches
from pathlib import Path, PureWindowsPath

import numpy as np

from setvalued_torch.files.arrays import UNNAMED, is_array_file, load_arrays
from setvalued_torch.files.old_tables import column_roles
from setvalued_torch.files.text_tables import parse_number, parse_whole_number, read_lines, read_rows

_NAME_HEADINGS = ("name", "names", "class_name", "class_names", "class", "classes", "label", "labels")


def read_labels(path: Path, n_rows: int, files: list[str] | None, names: list[str] | None) -> np.ndarray:
    """Read a label for each row of scores: by file name where both sides have names, else in order."""
    if is_array_file(path):
        return _one_array(path, "labels")
    whole_lines = [text.strip() for _, text in read_lines(path)]
    if names and len(whole_lines) == n_rows and set(whole_lines) <= set(names):
        return np.array(whole_lines)  # Names such as "tench, Tinca tinca" are not to be split.

    rows = list(read_rows(path))
    if not rows:
        raise ValueError(f"{path} has no labels.")
    width = len(rows[0].cells)
    roles = column_roles(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {line}, has {len(cells)} cells where the first row has {width}; "
                "fill in or remove the line."
            )
    if "labels" not in roles and width > 2:
        raise ValueError(f"{path} has {width} columns; head the one that holds the labels with: label")
    labels = [row.cells[roles.get("labels", -1)] for row in rows]
    # pandas heads an unnamed column with 0, which only the count of rows can tell from a label.
    numbered = [row.cells for row in rows[:1]] in ([["0"]], [["0", "1"]]) and len(rows) == n_rows + 1
    unknown_word = parse_number(labels[0]) is None and labels[0] not in (names or ())
    named = "labels" in roles and labels[0] not in (names or ())
    if named or numbered or (unknown_word and labels[0] not in labels[1:]):
        rows, labels = rows[1:], labels[1:]

    file_column = roles.get("files", 0 if width == 2 and roles.get("labels") != 0 else None)
    if files is not None and file_column is not None:
        keys = [row.cells[file_column] for row in rows]
        if "files" in roles or not all(key.isdecimal() for key in keys):
            labels = _by_file_name(keys, labels, files, path)
    return np.array(labels)


def read_class_names(path: Path, n_classes: int) -> list[str]:
    """Read the names of the classes in column order, one on each line."""
    if is_array_file(path):
        return [str(name) for name in _one_array(path, "class_names").ravel()]
    names = [text.strip() for _, text in read_lines(path)]
    if path.suffix.lower() in (".csv", ".tsv"):
        rows = [row.cells for row in read_rows(path)]
        if all(len(cells) == 1 for cells in rows):
            names = [cells[0] for cells in rows]
        elif (column := _name_column(rows[0])) is not None and all(len(cells) > column for cells in rows):
            return [cells[column] for cells in rows[1:]]
    has_header = len(names) == n_classes + 1 and (names[0] == "0" or _name_column(names[:1]) is not None)
    return names[1:] if has_header else names


def class_indices(
    labels: np.ndarray, n_classes: int, names: list[str] | None, ignore_index: int, source: Path
) -> np.ndarray:
    """Turn whole numbers, or text that holds class names or whole numbers, into int64 indices."""
    if labels.dtype.kind not in "biufU":
        raise ValueError(f"{source}: labels must be whole numbers or class names, not {labels.dtype}.")
    distinct, positions = np.unique(labels, return_inverse=True)
    texts = [str(int(label) if labels.dtype.kind == "b" else label) for label in distinct]
    # Where the classes are named by numbers, such as 1 to 10, text labels are those names.
    numbered = labels.dtype.kind == "U" and names is not None and all(name.isdecimal() for name in names)
    spellings = [_composed(name) for name in names or ()] if labels.dtype.kind == "U" else []
    index_of = {name: index for index, name in enumerate(spellings)}
    repeated = {name for name, count in Counter(spellings).items() if count > 1}

    loose_counts = Counter(map(_loosely, spellings))
    spelling_of = {_loosely(name): name for name in spellings if loose_counts[_loosely(name)] == 1}

    def index(text: str) -> int:
        number = parse_whole_number(text)
        name = str(number) if numbered and number is not None and text not in index_of else _composed(text)
        name = spelling_of.get(_loosely(name), name)
        if name in index_of and name not in repeated:
            return index_of[name]
        if number is not None and (number == ignore_index or (0 <= number < n_classes and not numbered)):
            return number
        row = np.flatnonzero(positions == texts.index(text))[0]
        fault = "names two classes; give indices instead" if name in repeated else _fault(text, n_classes, names)
        raise ValueError(f"{source}: the label {text!r} in row {row} (counted from 0) {fault}.")

    return np.array([index(text) for text in texts], dtype=np.int64)[positions]


def _name_column(header: list[str]) -> int | None:
    headings = [heading.lower().replace(" ", "_") for heading in header]
    return next((headings.index(heading) for heading in _NAME_HEADINGS if heading in headings), None)


def _loosely(name: str) -> str:
    """Without the differences that a spreadsheet brings in: capitals, and kinds of space."""
    return " ".join(_composed(name).casefold().split())


def _composed(name: str) -> str:
    """macOS spells é as two characters where other systems use one."""
    return unicodedata.normalize("NFC", name)


def _fault(label: str, n_classes: int, names: list[str] | None) -> str:
    if parse_number(label) is not None and not (names and all(name.isdecimal() for name in names)):
        hint = "; if they are counted from 1, subtract 1" if parse_number(label) == n_classes else ""
        return f"is not one of the {n_classes} classes, which are numbered 0 to {n_classes - 1}{hint}"
    if names is None:
        return "is a name, but the classes have none; list them in column order in a file for --class-names"
    nearest = get_close_matches(label, names, n=1)
    return "is not one of the class names" + (f"; the nearest is {nearest[0]!r}" if nearest else "")


def _one_array(path: Path, name: str) -> np.ndarray:
    arrays = load_arrays(path)
    if name not in arrays and UNNAMED not in arrays:
        raise ValueError(f"{path} has no array named {name}, only: {', '.join(arrays) or 'nothing'}.")
    return arrays[name if name in arrays else UNNAMED]


def _by_file_name(keys: list[str], labels: list[str], files: list[str], path: Path) -> list[str]:
    """Match on the whole name, or else without folders and suffix where those stay distinct."""
    if keys == files:
        return labels
    for shorten in (_composed, lambda name: PureWindowsPath(_composed(name)).stem):
        label_of = {shorten(key): label for key, label in zip(keys, labels, strict=True)}
        wanted = [shorten(file) for file in files]
        missing = [file for file, key in zip(files, wanted, strict=True) if key not in label_of]
        if not missing and len(label_of) == len(keys) and len(set(wanted)) == len(set(files)):
            return [label_of[key] for key in wanted]
    fault = f"has no label for {missing[0]!r}" if missing else "names a file more than once"
    raise ValueError(f"{path} {fault}; give each file of the scores one row.")
