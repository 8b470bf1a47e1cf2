"""Read a table of scores, with its labels, ids and anything else in any order around them."""

from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files import headings as words
from setvalued_torch.files.class_order import numbering_among
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.lists import plain_labels
from setvalued_torch.files.multilabel import sigmoid_columns
from setvalued_torch.files.raw_scores import RawScores, as_matrix, declared_kind
from setvalued_torch.files.reading_options import ReadingOptions, StoredReading
from setvalued_torch.files.score_columns import ASK, ScoreColumns
from setvalued_torch.files.table_layout import TableLayout
from setvalued_torch.files.tables import TextTable, open_table
from setvalued_torch.files.text_files import format_suffix
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.patterns import Pattern
from setvalued_torch.inputs.spelling import listed

_OTHER_FORMATS = (".pkl", ".pickle", ".joblib", ".feather", ".arrow", ".h5", ".mat", ".safetensors")
_MOST_SUMMARY_ROWS = 3
_ROWS_TO_TELL = 10


def read_score_table(
    path: Path, reading: ReadingOptions, stored: StoredReading, known: Classes, *, with_labels: bool
) -> RawScores:
    """`known` are the classes that are expected, if any are. `with_labels` says whether its own labels are wanted."""
    if format_suffix(path) in _OTHER_FORMATS:
        raise ValueError(f"{path} is not in a format that scores are read from; save them as CSV, Parquet or .npz.")
    table = open_table(path)
    if not table.sample or not table.headings:
        raise ValueError(f"{path} has no rows of scores.")
    layout = TableLayout(table, reading, stored, path, with_labels=with_labels)
    kind = declared_kind(reading.kind or (stored.kind if layout.has_stored_headings else None), path)
    columns = without_totals(table.read(layout.candidates, layout.textual), table.headings, path)

    chooser = ScoreColumns(layout, columns, kind, known)
    if reading.multilabel:
        chosen = layout.scores or sigmoid_columns(layout, columns, kind)
    else:
        chosen = layout.scores or chooser.choose(stored.left_out)
    if not chosen:
        raise _no_scores(table, path)
    if faults := [columns.faults[column] for column in chosen if column in columns.faults]:
        raise ValueError(
            f"{min(faults).message}; mend it, and drop any line above the header. If that is no score, {ASK}."
        )

    roles = layout.roles(columns, chosen)
    texts = {role: columns.texts[column] for role, column in roles.items()}
    unused = sorted(set(range(len(layout.headings))) - {*chosen, *roles.values(), *layout.index_columns})
    parts = [("scores", chosen), *((role, [column]) for role, column in roles.items())]
    parts += [] if reading.multilabel else [("left out", unused)]  # The columns of labels are still among those.
    headings = [layout.headings[column] for column in chosen]
    classes = classes_headed(headings, is_bare=isinstance(table, TextTable) and not unused and not table.lists)
    like_scores = list(filter(Pattern.shared_by(headings).fits, (layout.headings[column] for column in unused)))
    told = {role: layout.headings[column] for role, column in roles.items() if layout.headings[column]}
    return RawScores(
        kind=kind,
        scores=as_matrix(columns.matrix(chosen), path),
        classes=classes,
        stored=StoredReading(kind, headings if all(headings) else [], like_scores, told),
        column_numbers=numbering_among(*(classes.spellings or [headings])),
        labels=plain_labels(texts["labels"], path) if with_labels and "labels" in texts else None,
        ids=texts.get("ids"),
        row_numbers=columns.texts[0] if layout.index_columns else None,
        arrays={role: np.array(texts[role], dtype=object) for role in ("groups", "strata", "weights") if role in texts},
        unused=[layout.title(column) for column in unused],
        unused_fractions=[layout.title(column) for column in unused if columns.has_fractions(column)],
        spare={layout.title(column): columns.texts[column] for column in unused if column in columns.texts},
        notes=[
            "; ".join(f"{role}: {listed(list(map(layout.title, taken)))}" for role, taken in parts if taken),
            *chooser.notes,
        ],
    )


def classes_headed(headings: list[str], *, is_bare: bool) -> Classes:
    """Under prob_cat and prob_dog, the classes go by both spellings. In a bare table, the headings come first."""
    if not all(headings) or headings == index_strings(len(headings)):
        return Classes()
    spellings, names = Classes.headed(headings).spellings, list(map(words.class_in, headings))
    if None in names or (len(headings) > 1 and not any(Pattern.shared_by(headings))):
        return Classes(*spellings)
    return Classes(headings if is_bare else None, names, *spellings)


def _no_scores(table: Table, path: Path) -> ValueError:
    found = listed([heading for heading in table.headings if heading]) or "its columns"
    if any(" ..." in cell and cell.endswith(("]", ")")) for cell in table.sample[0]):
        return ValueError(f"{path} has lists that were cut short with ...; save each with .tolist(), or as Parquet.")
    return ValueError(
        f"{path} has no column of scores among {found}; give each class a column of numbers. If one column is the "
        "score of the second of two classes, whichever was predicted, name it with --score-columns."
    )


@np.errstate(all="ignore")
def without_totals(columns: Columns, headings: list[str], path: Path) -> Columns:
    """Leave out a table's last rows, with a warning, where they are a spreadsheet's sums or means."""
    n_rows = len(columns.numbers)
    for count in range(max(1, n_rows - _MOST_SUMMARY_ROWS), n_rows):
        titles = [_summary_title(columns, headings, row, count) for row in range(count, n_rows)]
        if all(titles):
            named = " and ".join(map(repr, titles))
            warn(f"{path}: left out {named} at the end, which is no example.", InputWarning)
            return columns.first_rows(count)
    if n_rows > _ROWS_TO_TELL and _ends_in_sums(columns.numbers):
        warn(f"{path}: left out the last row, which is the total of those above it.", InputWarning)
        return columns.first_rows(n_rows - 1)
    return columns


def _summary_title(columns: Columns, headings: list[str], row: int, n_examples: int) -> str | None:
    for cells in columns.texts.values():
        word, is_total = words.key(cells[row]), words.means(cells[row], "total")
        if not (is_total or words.means(word, "total or mean")) or cells[row] in cells[:n_examples]:
            continue
        values, sums = columns.numbers[row], columns.numbers[:n_examples].sum(axis=0)
        adds_up = np.isclose(values, sums, rtol=0.01, atol=0.01) | np.isclose(values, sums / n_examples, atol=0.01)
        is_no_class = is_total and word not in map(words.key, headings)
        if is_no_class or (n_examples > 1 and 2 * adds_up.sum() > np.isfinite(values).sum()):
            return cells[row]
    return None


def _ends_in_sums(numbers: np.ndarray) -> bool:
    """Whether the last row is a total with no title. It must also be far larger than the others, to rule out chance."""
    last, above = numbers[-1], numbers[:-1]
    is_filled = np.isfinite(last)
    adds_up = np.isclose(last, above.sum(axis=0), rtol=1e-3)
    return bool(is_filled.any() and adds_up[is_filled].all() and (abs(last) > 2 * abs(above).max(axis=0)).any())
