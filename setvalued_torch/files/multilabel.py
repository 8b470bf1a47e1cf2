"""Score files with a sigmoid for each label: which columns are the scores, and each row's true labels."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message, escaped
from setvalued_torch.files import headings as words
from setvalued_torch.files.arrays import UNNAMED, is_array_file, is_id_array, load_arrays, named_array, texts_of
from setvalued_torch.files.cells import count_index_columns
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.column_flags import many_columns
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.label_rows import Join, Key, join_for
from setvalued_torch.files.lists import Items, items_in, items_of
from setvalued_torch.files.parquet import ParquetTable, is_parquet
from setvalued_torch.files.raw_scores import RawScores
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_columns import ASK
from setvalued_torch.files.table_layout import TableLayout
from setvalued_torch.files.tables import open_table
from setvalued_torch.files.text_files import read_lines
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.label_matrix import UNKNOWN, LabelLists, label_matrix, truth_in
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.inputs.patterns import Pattern, patterns_for
from setvalued_torch.inputs.spelling import listed


def sigmoid_columns(layout: TableLayout, columns: Columns, kind: str) -> list[int]:
    """No sum tells the scores from other numbers. They are the columns with fractions, or those headed as scores."""
    if layout.stored_scores:
        return layout.stored_scores
    titles = layout.headings
    found = [column for column in layout.candidates if columns.has_fractions(column)]
    found = [column for column in found if not words.mentions(titles[column], "measure")]
    found = [column for column in found if words.class_in(titles[column])] or found
    found = [column for column in found if words.mentions(titles[column], kind)] or found
    if sum(not set(found).isdisjoint(each) for each in layout.lists) > 1:
        raise ValueError(f"{layout.path} has several columns of lists that could be the {kind}; {ASK}.")
    pattern = Pattern.shared_by([titles[column] for column in found])  # A label may always have the score 0.
    found = [
        column for column in layout.candidates if column in found or (any(pattern) and pattern.fits(titles[column]))
    ]
    if len(set(names := [words.class_in(titles[column]) or column for column in found])) < len(names):
        raise ValueError(f"{layout.path} has several columns of {kind} for one label; {ASK}.")
    return found


class _Found(NamedTuple):
    """A matrix in the order of the classes, the ids that pair it with the scores, and where it came from."""

    matrix: np.ndarray
    join: Join | None
    title: str


class MultilabelReader:
    """`wanted` is the text of --label-column, or what the calibration remembers of it."""

    def __init__(self, raw: RawScores, order: ClassOrder, reading: ReadingOptions, wanted: str | None) -> None:
        self._raw, self._order, self._reading, self._wanted = raw, order, reading, wanted
        self._count = len(order.columns)
        self._ignored = IGNORE_INDEX if reading.ignore_index is None else reading.ignore_index

    def labels(self, scores_path: Path) -> Tensor | None:
        """1 and 0, with `IGNORE_INDEX` for a label that is not known. None if the score file has no labels."""
        path, rows = self._reading.labels or scores_path, len(self._raw.scores)
        if not path.exists():
            raise FileNotFoundError(f"there is no label file {path}.")
        try:
            found = self._in_arrays(path) if is_array_file(path) else self._in_lines(path) or self._in_table(path)
            if found is None:
                return None
            matrix = self._paired(found, path) if self._reading.labels else found.matrix[:rows]
            truth = label_matrix(matrix, torch.from_numpy(self._raw.scores), 1, self._ignored)
        except ValueError as error:
            if str(error).startswith(str(path)):
                raise
            raise ValueError(Message.of(error).prefixed(escaped(f"{path}: "))) from None
        how = f"by {found.join.labels.title}" if found.join else "in order"
        self._raw.notes.append(f"labels: {found.title}" + f" in {path}, {how}" * bool(self._reading.labels))
        return truth.masked_fill(truth == UNKNOWN, IGNORE_INDEX)

    def _paired(self, found: _Found, path: Path) -> np.ndarray:
        if found.join:
            return found.matrix[found.join.rows(path)]
        if found.matrix.ndim and len(found.matrix) != len(self._raw.scores):
            raise ValueError(
                f"there are {len(found.matrix):,} rows of labels for {len(self._raw.scores):,} rows of scores; give "
                "one for each, under a header. A row with no labels can pass for a blank line, so give both files ids."
            )
        return found.matrix

    def _in_arrays(self, path: Path) -> _Found | None:
        arrays, is_own = load_arrays(path), self._reading.labels is None
        usual = (name for name in arrays if words.label_rank(name) is not None)
        name = self._wanted or ("labels" if "labels" in arrays else next(usual, None if is_own else UNNAMED))
        if name is None:
            return None
        array = named_array(arrays, name, "labels", path)
        flagged = self._reading.id_column or "files"
        keys = [
            Key(title, texts_of(ids, "ids", path), is_headed=title == flagged or words.id_rank(title) is not None)
            for title, ids in sorted(arrays.items(), key=lambda pair: pair[0] != flagged)
            if not is_own and title != name and array.ndim and ids.shape == array.shape[:1]
            if title == flagged or is_id_array(title, ids, len(array))
        ]
        if array.dtype.kind in "US":
            matrix = self._from_cells(texts_of(array, "labels", path), path)
        else:  # Its columns are those of the scores.
            matrix = array[:, self._order.columns] if array.shape[1:] == (self._count,) else array
        return _Found(matrix, join_for(self._raw, keys), name)

    def _in_lines(self, path: Path) -> _Found | None:
        """A lone column of joined labels. As a table, it would be split at its separators and lose its blank rows."""
        if self._reading.labels is None or self._count == 1 or is_parquet(path):
            return None
        with closing(read_lines(path)) as lines:
            start, heading = next(lines, (0, ""))
            title = _unquoted(heading)
            if not re.fullmatch(r"[\w .-]+", title) or not (title == self._wanted or _is_label_heading(title)):
                return None
            cell_at = {number: _unquoted(text) for number, text in lines}
        cells, last = list(cell_at.values()), max(cell_at, default=start)
        if len(cells) < len(self._raw.scores) == last - start:  # Only then are blank lines known to be rows.
            cells = [cell_at.get(number, "") for number in range(start + 1, last + 1)]
        return _Found(self._from_cells(cells, path), None, title)

    def _in_table(self, path: Path) -> _Found | None:
        table = open_table(path)
        titles, is_own = table.headings, self._reading.labels is None
        taken = self._raw.stored.headings if is_own else []
        first = count_index_columns([titles] * any(titles) + table.sample)
        free = [column for column in range(first, len(titles)) if titles[column] not in taken]
        if not table.sample:
            raise ValueError("there are no rows of labels; give one for each row of scores, under a header.")
        texts = {} if is_own else table.read([], range(len(titles))).texts
        keys = self._keys(titles, texts, path)
        join = join_for(self._raw, list(keys.values()))
        ids = [column for column, key in keys.items() if key.is_headed or (join and key is join.labels)]
        columns = self._label_columns(table, [column for column in free if column not in ids], path)
        if not columns:
            if is_own:
                return None
            raise ValueError("no column is plainly that of the labels; name it, or them, with --label-column.")
        texts = texts or table.read([], columns).texts
        if len(columns) == 1 < self._count or (self._count == 1 and not _are_truths(texts[columns[0]])):
            cells = table.values(columns[0]) if isinstance(table, ParquetTable) else texts[columns[0]]
            matrix = self._from_cells(cells, path)
        else:
            matrix = np.array([truth_in(texts[column]) for column in self._in_class_order(columns, titles)]).T
        title = listed([titles[column] or f"column {column + 1}" for column in columns])
        return _Found(matrix, join, title)

    def _keys(self, titles: list[str], texts: dict[int, list[str]], path: Path) -> dict[int, Key]:
        """The columns of a label file that could be its ids, the likeliest first."""
        own = self._reading.id_column or self._raw.stored.roles.get("ids")
        wanted = many_columns(self._wanted, titles, path, "--label-column") if self._wanted and texts else []
        ranks = {column: -1 if titles[column] == own else words.id_rank(titles[column]) for column in texts}
        keys = {}
        for column in sorted(texts, key=lambda column: (ranks[column] is None, ranks[column])):
            title, is_headed = titles[column], ranks[column] is not None
            has_labels = column in wanted or _is_label_heading(title) or self._order.classes.find(title)
            if len(titles) > 1 and not has_labels and (is_headed or not _are_truths(texts[column])):
                keys[column] = Key(title or f"column {column + 1}", texts[column], is_headed)
        return keys

    def _label_columns(self, table: Table, free: list[int], path: Path) -> list[int]:
        titles = table.headings
        if self._wanted:
            return many_columns(self._wanted, titles, path, "--label-column")
        truths = [column for column in free if _are_truths([cells[column] for cells in table.sample])]
        truths = [column for column in truths if not words.class_in(titles[column])]  # Those are predictions.
        groups = {
            tuple(truths[place] for place in places)
            for names in self._order.classes.spellings
            for _, places in patterns_for(names, [titles[column] for column in truths])
        }
        headed = [column for column in free if _is_label_heading(titles[column])]
        if len(options := list(groups) or [(column,) for column in headed]) > 1:
            firsts = listed([titles[option[0]] for option in options])
            raise ValueError(f"several columns could hold the true labels ({firsts}); choose with --label-column.")
        if options:
            return list(options[0])
        if self._reading.labels is None:
            return [column for column in truths if self._count == 1 and self._order.classes.find(titles[column])]
        return free if len(free) in (1, self._count) else []

    def _in_class_order(self, columns: list[int], titles: list[str]) -> list[int]:
        own = [titles[column] for column in columns]
        if len(columns) == self._count and (self._count == 1 or not (self._order.classes and all(own))):
            return [columns[place] for place in self._order.columns]
        if (order := self._order.classes.order_in(Classes.headed(own))) is None:
            classes = listed(self._order.classes.names) or f"{self._count} classes"
            raise ValueError(
                f"the labels have the columns {listed(own)}, and the scores are for {classes}; give one for each."
            )
        return [columns[place] for place in order]

    def _from_cells(self, cells: Sequence[Any], path: Path) -> np.ndarray:
        """Each cell has a row's names or numbers, or a 0 or 1 for every class: in a map, or in the scores' order."""
        if any(maps := [_map_in(cell, path) for cell in cells]):
            return self._from_maps(maps)

        def items(cell: Any) -> Sequence[Any]:
            return list(items_in(cell, path).values()) if isinstance(cell, str) else cell or ()

        if cells and all(len(own := items(cell)) == self._count and _are_truths(own) for cell in cells):
            return np.array([truth_in(items(cell)) for cell in cells])[:, self._order.columns]
        reader = LabelLists(self._order.classes, self._count, self._ignored)
        matrix = reader.matrix(cells)
        if self._order.moves_columns and not reader.has_only_names:
            raise ValueError("the labels are numbers, and the scores' columns were reordered; give the labels by name.")
        return matrix

    def _from_maps(self, maps: list[Items]) -> np.ndarray:
        """By name, since the order of a map's keys means nothing. A null is a label that is not known."""
        classes, numbers = self._order.classes, Classes(None if self._order.moves_columns else range(self._count))
        orders: dict[tuple[str, ...], list[int] | None] = {}
        cells = []
        for row, items in enumerate(maps):
            if (keys := tuple(items)) not in orders:
                orders[keys] = classes.order_in(Classes.headed(keys)) or numbers.order_in(Classes(keys))
            if not (order := orders[keys]):
                naming = ", and name the scores' classes with --class-names" * (not classes or classes.are_numbers)
                raise ValueError(
                    f"the labels of row {row} (counted from 0) have the keys {listed(keys) or 'of no class'}, and the "
                    f"scores are for {listed((classes or numbers).names)}; give each class a key with 0 or 1{naming}."
                )
            cells += [items[keys[place]] for place in order]
        return truth_in("" if cell == "None" else cell for cell in cells).reshape(len(maps), self._count)


def _map_in(cell: Any, path: Path) -> Items:
    """Empty unless the cell maps names to values, as a JSON object or Parquet's struct or map does."""
    if isinstance(cell, str):
        return items_in(cell, path) if cell.lstrip("[").startswith("{") else {}
    if isinstance(cell, list) and all(isinstance(pair, tuple) for pair in cell):
        cell = dict(cell)
    return items_of(cell) if isinstance(cell, dict) else {}


def _unquoted(line: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', line := line.strip())
    return quoted[1].replace('""', '"') if quoted else line


def _is_label_heading(title: str) -> bool:
    return words.label_rank(title) is not None or words.means(title, "tags")


def _are_truths(cells: Sequence[Any]) -> bool:
    """Soft labels count too, so that they are found, and get the error that explains them."""
    try:
        values = truth_in(cells)
    except ValueError:
        return False
    return bool(((abs(values) <= 1) | np.isnan(values) | (values == IGNORE_INDEX)).all())
