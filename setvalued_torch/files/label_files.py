"""Read a file of labels, and pair them with images or with rows of scores."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files import imagenet
from setvalued_torch.files.arrays import is_array_file, is_id_array, label_vector, load_arrays, named_array, texts_of
from setvalued_torch.files.headings import id_rank
from setvalued_torch.files.label_tables import LabelEntry, LabelTable, RowNames
from setvalued_torch.files.parquet import is_parquet
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.text_files import read_lines
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import are_whole_numbers, parse_whole_number, words


class Pairing(NamedTuple):
    """One way to label the rows, and `how` in words, such as "by id". A guess must fit the scores beyond chance."""

    labels: list[str] | np.ndarray
    how: str
    is_guess: bool = False


class RowsToLabel(NamedTuple):
    """The rows that need labels. Without `ids`, pandas' `row_numbers` or a `spare` column may serve as ids."""

    n_rows: int
    ids: list[str] | None
    row_numbers: list[str] | None
    spare: dict[str, list[str]]
    classes: Classes


def read_labels_by_name(path: Path, files: Sequence[str], label_column: str | None = None) -> list[str]:
    """The label of each image, as written, from a devkit or from a table with a column of file names.

    Rows are matched by name, never by position, so the table may list images that are not there.
    """
    _check_exists(path)
    known = RowNames(files, "images")
    if imagenet.is_devkit(path):
        return known.labels(_devkit_entries(path), path)
    table = LabelTable(path, known, label_column)
    name_column, _ = table.name_column()
    if name_column is None:
        raise ValueError(
            f"{path} names none of the images; each line needs a file name and a label. "
            "(ImageNet's bare list of numbers also needs the devkit's meta.mat: give the devkit.)"
        )
    return known.labels(
        [entry for entry in table.entries(name_column, table.label_column(name_column)) if entry.label], path
    )


def read_pairings(path: Path, rows: RowsToLabel, reading: ReadingOptions) -> list[Pairing]:
    """The ways in which the file's labels may go with the rows, the likeliest first."""
    _check_exists(path)
    if imagenet.is_devkit(path):
        entries = _devkit_entries(path)
        return [pair_by_id(entries, rows.ids, path)] if rows.ids else _in_order(entries, rows.n_rows, path)
    if is_array_file(path):
        return _from_arrays(path, rows, reading)
    if reading.label_column is None and not is_parquet(path):
        lines = [text.strip() for _, text in read_lines(path)]
        body = lines[-rows.n_rows :]
        has_names_only = len(lines) == rows.n_rows or (
            len(lines) == rows.n_rows + 1 and not rows.classes.find(lines[0])
        )
        if has_names_only and all(map(rows.classes.find, set(body))):
            return [Pairing(body, "in order")]  # Names such as "tench, Tinca tinca" are not to be split.
    return _from_table(path, rows, reading)


def _check_exists(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"there is no label file {path}.")


def _devkit_entries(path: Path) -> list[LabelEntry]:
    return [LabelEntry(line, *entry) for line, entry in enumerate(imagenet.read_devkit(path).items(), start=1)]


def _from_arrays(path: Path, rows: RowsToLabel, reading: ReadingOptions) -> list[Pairing]:
    arrays = load_arrays(path)
    array = named_array(arrays, reading.label_column, "labels", path)
    others = (name for name in arrays if array.ndim and is_id_array(name, arrays[name], len(array)))
    names = next((arrays[name] for name in (reading.id_column, "files", *others) if name in arrays), None)
    if rows.ids and names is not None and names.ndim == 1 and array.shape[:1] == names.shape:
        labels = texts_of(label_vector(array, len(names), path), "labels", path)
        entries = map(LabelEntry, range(1, len(labels) + 1), texts_of(names, "ids", path), labels)
        return [pair_by_id(list(entries), rows.ids, path)]
    return [Pairing(label_vector(array, rows.n_rows, path), "in order")]


def _from_table(path: Path, rows: RowsToLabel, reading: ReadingOptions) -> list[Pairing]:
    ids = rows.ids or rows.row_numbers
    table = LabelTable(path, RowNames(ids, "rows") if ids else None, reading.label_column)
    if not table.rows:
        raise ValueError(f"{path} has no labels.")
    matched, count = table.name_column(reading.id_column) if table.width > 1 else (None, 0)
    if matched is not None and ids and 2 * count < len(set(ids)) and are_whole_numbers(table.cells(matched)[1:]):
        matched = None  # Small numbers, such as folds or labels, are among the ids by chance.
    if not (rows.ids and matched is not None) and not reading.id_column and (shared := _by_shared_column(table, rows)):
        return [shared]
    label_column = table.label_column(matched)
    name_column = _unmatched_names(table, label_column) if matched is None else matched
    entries = table.entries(label_column if name_column is None else name_column, label_column)
    entries = entries[table.has_header(label_column, rows.classes, rows.n_rows) :]
    if name_column is None:
        table.check_widths()
        return _in_order([entry._replace(name="") for entry in entries], rows.n_rows, path)

    is_headed = id_rank(table.headings[name_column]) is not None or table.headings[name_column] == reading.id_column
    are_numbers = are_whole_numbers([entry.name for entry in entries])
    if rows.ids and (not are_numbers or (is_headed and (matched is not None or are_whole_numbers(rows.ids)))):
        return [pair_by_id(entries, rows.ids, path)]
    table.check_widths()
    if ids and matched is not None:
        with suppress(ValueError):  # Numbers that are not headed as ids may only count the lines.
            by_id = pair_by_id(entries, ids, path)
            if len(entries) != rows.n_rows:
                return [by_id._replace(is_guess=not rows.ids)]
            in_order = Pairing([entry.label for entry in entries], "in order")
            return [by_id, in_order] if rows.ids and name_column >= table.n_index_columns else [in_order, by_id]
    if rows.ids and is_headed:
        warn(f"{path} has other ids than the scores, so its labels were taken in order.", LabelWarning)
    return _in_order(entries, rows.n_rows, path)


def _by_shared_column(table: LabelTable, rows: RowsToLabel) -> Pairing | None:
    """Pair by a column whose values are in both tables. This finds ids under an unusual heading, such as `sku`."""
    for title, ids in rows.spare.items():
        distinct = set(ids)
        is_count = distinct <= set(index_strings(len(ids) + 1))
        for column in table.other_columns if len(distinct) == len(ids) > 1 else ():
            has_same_heading = words(table.headings[column]) == words(title)
            if (has_same_heading or not is_count) and distinct <= set(table.cells(column)):
                entries = table.entries(column, table.label_column(column))
                return pair_by_id(entries, ids, table.path)._replace(how=f"by {title}")
    return None


def _unmatched_names(table: LabelTable, label_column: int) -> int | None:
    others = [column for column in range(table.n_index_columns, table.width) if column != label_column]
    headed = [column for column in others if id_rank(table.headings[column]) is not None]
    if headed or len(others) != 1:
        return headed[0] if headed else None
    cells = table.cells(others[0])
    return others[0] if 2 * len(set(cells)) > len(cells) else None


def pair_by_id(entries: list[LabelEntry], ids: list[str], path: Path) -> Pairing:
    if [entry.name for entry in entries] == ids:  # Equal lists match even where ids repeat.
        return Pairing([entry.label for entry in entries], "by id")
    known = RowNames(ids, "rows")
    has_other_folders = not any(known.matches(entry.name) for entry in entries)
    return Pairing(known.labels(entries, path, in_any_folder=has_other_folders), "by id")


def _in_order(entries: list[LabelEntry], n_rows: int, path: Path) -> list[Pairing]:
    """For scores without ids: in the file's order, or sorted by name as a folder's loader gives them."""
    are_numbers = are_whole_numbers([entry.name for entry in entries])
    by_name = sorted(entries, key=lambda entry: parse_whole_number(entry.name) or 0 if are_numbers else entry.name)
    sorted_labels = [entry.label for entry in by_name]
    if len(entries) == n_rows:
        how = "in order" if by_name == entries else "in the order of its lines"
        return [
            Pairing([entry.label for entry in entries], how),
            Pairing(sorted_labels, "in the order of its ids"),
        ]
    if len(entries) > n_rows and all(imagenet.VALIDATION_FILE.match(entry.name) for entry in entries):
        return [Pairing(sorted_labels[:n_rows], f"for the first {n_rows:,} images", is_guess=True)]
    by_id = ", or give the scores ids (--id-column)" if entries and entries[0].name else ""
    raise ValueError(f"{path} has {len(entries):,} labels for {n_rows:,} rows of scores; give one for each{by_id}.")
