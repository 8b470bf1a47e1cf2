"""Score files with a sigmoid for each label: which columns are the scores, and each row's true labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message, escaped
from setvalued_torch.files import headings as words
from setvalued_torch.files.arrays import UNNAMED, is_array_file, load_arrays, named_array, texts_of
from setvalued_torch.files.cells import count_index_columns
from setvalued_torch.files.class_order import ClassOrder
from setvalued_torch.files.column_flags import many_columns
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.lists import items_in
from setvalued_torch.files.parquet import ParquetTable
from setvalued_torch.files.raw_scores import RawScores
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_columns import ASK
from setvalued_torch.files.table_layout import TableLayout
from setvalued_torch.files.tables import open_table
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
    with np.errstate(invalid="ignore"):
        found = [column for column in layout.candidates if (columns.values(column) % 1 > 0).any()]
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
    """A matrix in the order of the classes, the ids beside it, and where it came from."""

    matrix: np.ndarray
    ids: list[str] | None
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
            found = self._in_arrays(path) if is_array_file(path) else self._in_table(path)
            if found is None:
                return None
            matrix = self._paired(found) if self._reading.labels else found.matrix[:rows]
            truth = label_matrix(matrix, torch.from_numpy(self._raw.scores), 1, self._ignored)
        except ValueError as error:
            if str(error).startswith(str(path)):
                raise
            raise ValueError(Message.of(error).prefixed(escaped(f"{path}: "))) from None
        self._raw.notes.append(f"labels: {found.title}" + f" in {path}" * bool(self._reading.labels))
        return truth.masked_fill(truth == UNKNOWN, IGNORE_INDEX)

    def _paired(self, found: _Found) -> np.ndarray:
        ids = self._raw.ids
        if not (ids and found.ids) or ids == found.ids:
            return found.matrix
        row_of = {name: row for row, name in enumerate(found.ids)}
        if len(row_of) < len(found.ids):
            raise ValueError("an id has several rows of labels; give each id one row, with all of its labels.")
        if missing := [name for name in ids if name not in row_of]:
            raise ValueError(f"there are no labels for {listed(missing)}; give every row's id, spelt as in the scores.")
        return found.matrix[[row_of[name] for name in ids]]

    def _in_arrays(self, path: Path) -> _Found | None:
        arrays, is_own = load_arrays(path), self._reading.labels is None
        usual = (name for name in arrays if words.label_rank(name) is not None)
        name = self._wanted or ("labels" if "labels" in arrays else next(usual, None if is_own else UNNAMED))
        if name is None:
            return None
        array = named_array(arrays, name, "labels", path)
        ids = arrays.get(self._reading.id_column or "files")
        if array.dtype.kind in "US":
            matrix = self._from_cells(texts_of(array, "labels", path), path)
        else:  # Its columns are those of the scores.
            matrix = array[:, self._order.columns] if array.shape[1:] == (self._count,) else array
        return _Found(matrix, None if ids is None else texts_of(ids, "ids", path), name)

    def _in_table(self, path: Path) -> _Found | None:
        table = open_table(path)
        titles, is_own = table.headings, self._reading.labels is None
        taken = self._raw.stored.headings if is_own else []
        first = count_index_columns([titles] * any(titles) + table.sample)
        free = [column for column in range(first, len(titles)) if titles[column] not in taken]
        id_column = None if is_own else self._id_column(titles, free)
        columns = self._label_columns(table, [column for column in free if column != id_column], path)
        if not columns:
            if is_own:
                return None
            raise ValueError("no column is plainly that of the labels; name it, or them, with --label-column.")
        texts = table.read([], [*columns, *([] if id_column is None else [id_column])]).texts
        if len(columns) == 1 < self._count or (self._count == 1 and not _are_truths(texts[columns[0]])):
            cells = table.values(columns[0]) if isinstance(table, ParquetTable) else texts[columns[0]]
            matrix = self._from_cells(cells, path)
        else:
            matrix = np.array([truth_in(texts[column]) for column in self._in_class_order(columns, titles)]).T
        title = listed([titles[column] or f"column {column + 1}" for column in columns])
        return _Found(matrix, None if id_column is None else texts[id_column], title)

    def _id_column(self, titles: list[str], free: list[int]) -> int | None:
        own = self._reading.id_column or self._raw.stored.roles.get("ids")
        ranks = {column: -1 if titles[column] == own else words.id_rank(titles[column]) for column in free}
        ids = [column for column in free if ranks[column] is not None and not self._order.classes.find(titles[column])]
        return min(ids, key=lambda column: ranks[column] or 0, default=None)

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
        headed = [
            column
            for column in free
            if words.label_rank(titles[column]) is not None or words.means(titles[column], "tags")
        ]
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
        """Each cell has a row's names or numbers, or a 0 or 1 for every column of the scores."""

        def items(cell: Any) -> Sequence[Any]:
            return list(items_in(cell, path).values()) if isinstance(cell, str) else cell or ()

        if all(len(own := items(cell)) == self._count and _are_truths(own) for cell in cells):
            return np.array([truth_in(items(cell)) for cell in cells])[:, self._order.columns]
        reader = LabelLists(self._order.classes, self._count, self._ignored)
        matrix = reader.matrix(cells)
        if self._order.moves_columns and not reader.has_only_names:
            raise ValueError("the labels are numbers, and the scores' columns were reordered; give the labels by name.")
        return matrix


def _are_truths(cells: Sequence[Any]) -> bool:
    """Soft labels count too, so that they are found, and get the error that explains them."""
    try:
        values = truth_in(cells)
    except ValueError:
        return False
    return bool(((abs(values) <= 1) | np.isnan(values) | (values == IGNORE_INDEX)).all())
