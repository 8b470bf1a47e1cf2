"""Read a file of class names: one to a line, a table, JSON, a Python list or dict, or an array."""

import re
from collections.abc import Sequence
from pathlib import Path

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.arrays import is_array_file, load_arrays, named_array, texts_of
from setvalued_torch.files.cells import SAMPLE_ROWS, count_index_columns
from setvalued_torch.files.headings import key
from setvalued_torch.files.imagenet import WORDNET_ID
from setvalued_torch.files.parquet import is_parquet
from setvalued_torch.files.tables import all_rows
from setvalued_torch.files.text_files import format_suffix, read_lines, read_literal
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes

_NAME_HEADINGS = (
    *("name", "names", "class_name", "class_names", "label_name", "display_name"),
    *("class", "classes", "label", "labels", "category"),
)
_NUMBER_HEADINGS = ("id", "index", "idx", "class", "class_id", "class_index", "label", "label_id")
_CONTAINER_KEYS = ("id2label", "class_names", "classes", "names", "labels", "class_to_idx", "label2id")
_AFTER_WORDNET_ID = re.compile(rf"({WORDNET_ID.pattern})[\s,:;]+(\S.*)")
_AFTER_NUMBER = re.compile(r"([0-9]{1,9}) *[\t,:;]\s*([^\d\s].*)")

_NAME_AND_NUMBER = re.compile(r"(?P<name>.*[^\s,:;=])[\s,:;=]+(?P<number>[0-9]{1,9})")
_NUMBER_AND_NAME = re.compile(r"(?P<number>[0-9]{1,9})\s+(?P<name>\S.*)")


def read_class_names(path: Path, n_classes: int | None = None) -> Classes:
    """The classes that a file lists. `n_classes` only helps to tell a heading from a name; the caller checks it."""
    if is_array_file(path):
        return Classes(texts_of(named_array(load_arrays(path), None, "class_names", path), "class names", path))
    if is_parquet(path):
        return _from_table([row.cells for row in all_rows(path)], [], n_classes, path)
    lines = [text.strip() for _, text in read_lines(path)]
    if (value := read_literal(lines, path)) is not None:
        return _from_value(value, path)
    if format_suffix(path) in (".csv", ".tsv"):
        return _from_table([row.trimmed().cells for row in all_rows(path)], lines, n_classes, path)
    return _from_lines(lines, n_classes, path)


def _from_lines(lines: list[str], n_classes: int | None, path: Path) -> Classes:
    if lines and len(lines) - 1 == n_classes and (lines[0] == "0" or key(lines[0]) in _NAME_HEADINGS):
        lines = lines[1:]
    for pattern in (_AFTER_WORDNET_ID, _AFTER_NUMBER):
        pairs = [match.groups() for line in lines if (match := pattern.fullmatch(line))]
        if pairs and len(pairs) == len(lines):
            return _beside_codes([name for _, name in pairs], [code for code, _ in pairs], path)
    return _numbered_lines(lines, path) or Classes(lines)


def _numbered_lines(lines: list[str], path: Path) -> Classes | None:
    """Lines such as `fox 2` or `2 fox`. The number is part of the name where it alone tells classes apart."""
    counting = list(range(len(lines) + 1))
    for pattern in (_NAME_AND_NUMBER, _NUMBER_AND_NAME):
        matches = [match for line in lines if (match := pattern.fullmatch(line))]
        names, numbers = [match["name"] for match in matches], [int(match["number"]) for match in matches]
        if not 1 < len(set(names)) == len(lines) or sorted(numbers) not in (counting[:-1], counting[1:]):
            continue
        if numbers != sorted(numbers):
            _warn_of_order(path)
            return Classes(names, lines).taken(sorted(range(len(lines)), key=numbers.__getitem__))
        if pattern is _NAME_AND_NUMBER and numbers[0] == 0:
            return Classes(names, lines)
    return None


def _warn_of_order(path: Path) -> None:
    warn(f"{path}: took the classes in the order of their numbers, not of their lines.", InputWarning)


def _from_table(rows: list[list[str]], lines: list[str], n_classes: int | None, path: Path) -> Classes:
    start = count_index_columns(rows[:SAMPLE_ROWS])
    if all(len(cells) == start + 1 for cells in rows):
        names = [cells[start] for cells in rows]
        is_headed = not lines or (start and not rows[0][0].isdecimal())
        return _from_lines(names[1:] if is_headed else names, n_classes, path)
    headings, body = [key(heading) for heading in rows[0]], rows[1:]
    column = next((headings.index(heading) for heading in _NAME_HEADINGS if heading in headings), None)
    if column is None and len(headings) == 2 and headings[0] in _NUMBER_HEADINGS:
        column = 1
    if column is None or any(len(cells) <= column for cells in body):
        return _from_lines(lines, n_classes, path)
    names = [cells[column] for cells in body]
    for other, heading in enumerate(headings):
        codes = [cells[other] if other < len(cells) else "" for cells in body]
        are_numbers = heading in _NUMBER_HEADINGS and all(map(_is_number, codes))
        if other != column and (are_numbers or all(map(WORDNET_ID.fullmatch, codes))):
            return _beside_codes(names, codes, path)
    return Classes(names)


def _beside_codes(names: list[str], codes: list[str], path: Path) -> Classes:
    """Names that each come with a code. Codes that are the numbers from 0 give the order; others become aliases."""
    if sorted(codes) != sorted(index_strings(len(codes))) or codes == index_strings(len(codes)):
        return Classes(names, codes)
    _warn_of_order(path)
    return Classes(names, codes).taken(sorted(range(len(codes)), key=lambda index: int(codes[index])))


def _from_value(value: object, path: Path) -> Classes:
    if isinstance(value, dict):
        held = (value[name] for name in _CONTAINER_KEYS if isinstance(value.get(name), dict | list))
        value = next(held, value)  # A model's config.json, for one.
    if isinstance(value, list | tuple):
        return _from_entries(value, None, path)
    if isinstance(value, dict) and value:
        if all(type(number) is int for number in value.values()) and all(isinstance(name, str) for name in value):
            if len(set(value.values())) < len(value):
                raise ValueError(f"{path} gives two classes the same number; give each its own.")
            value = {number: name for name, number in value.items()}
        keyed = {str(code): entry for code, entry in value.items()}
        if all(map(_is_number, keyed)):
            codes = sorted(keyed, key=int)
            return _from_entries([keyed[code] for code in codes], [str(int(code)) for code in codes], path)
        if all(map(WORDNET_ID.fullmatch, keyed)):  # A network has its outputs in the ids' sorted order.
            return _from_entries([keyed[code] for code in sorted(keyed)], sorted(keyed), path)
    raise _not_names(path)


def _from_entries(entries: Sequence[object], codes: list[str] | None, path: Path) -> Classes:
    if entries and all(type(entry) in (str, int, float, bool) for entry in entries):
        return Classes(list(map(str, entries)), codes)
    pairs = [
        (entry["id"], entry["name"]) if isinstance(entry, dict) and {"id", "name"} <= entry.keys() else entry
        for entry in entries
    ]
    named = [pair for pair in pairs if isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[1], str)]
    if not named or len(named) < len(entries):
        raise _not_names(path)
    names, own_codes = [name for _, name in named], [str(code) for code, _ in named]
    return Classes(names, own_codes) if codes else _beside_codes(names, own_codes, path)


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", text) is not None


def _not_names(path: Path) -> ValueError:
    return ValueError(f'{path} does not list class names; write them as ["cat", "dog"], or {{"0": "cat", "1": "dog"}}.')
