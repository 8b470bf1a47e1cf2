"""Read a table of scores, with its labels, ids and anything else in any order around them."""

import os
import re
from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files import headings as words
from setvalued_torch.files.class_order import numbering_among
from setvalued_torch.files.columns import Columns, Table
from setvalued_torch.files.headings import TOTALS, key
from setvalued_torch.files.names import ClassNames, NameIndex, listed
from setvalued_torch.files.raw_scores import RawScores, as_matrix
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_columns import ASK, ScoreColumns
from setvalued_torch.files.table_layout import TableLayout
from setvalued_torch.files.tables import TextTable, open_table
from setvalued_torch.files.text_files import format_suffix
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.class_names import index_strings

_OTHER_FORMATS = (".json", ".jsonl", ".pkl", ".pickle", ".joblib", ".feather", ".arrow", ".h5", ".mat", ".safetensors")

_SUMMARIES = ("sum", "mean", "average", "avg", "gesamt", "summe", "somme")
_MOST_SUMMARY_ROWS = 3
_ROWS_TO_TELL = 10


def read_score_table(path: Path, reading: ReadingOptions, known: list[str] | None, *, with_labels: bool) -> RawScores:
    """`known` are the classes that are expected, if any are. `with_labels` says whether its own labels are wanted."""
    if format_suffix(path) in _OTHER_FORMATS:
        raise ValueError(f"{path} is not in a format that scores are read from; save them as CSV, Parquet or .npz.")
    table = open_table(path)
    if not table.sample:
        raise ValueError(f"{path} has no rows of scores.")
    if reading.kind is None:
        raise ValueError(f"{path} does not say what its scores are; give --logits or --probabilities.")
    layout = TableLayout(table, reading, path, with_labels=with_labels)
    columns = without_totals(table.read(layout.numeric, layout.textual), table.headings, path)

    if layout.scores is not None:
        chosen = layout.scores
    else:
        classes = NameIndex([*(known or ()), *layout.label_words(columns)])
        chosen = ScoreColumns(layout.headings, columns, classes, path).choose(layout.candidates, reading.kind)
        _check_choice(chosen, table, known, path)
    if faults := [columns.faults[column] for column in chosen if column in columns.faults]:
        raise ValueError(f"{min(faults).message}; mend it. If that column holds no scores, {ASK}.")

    roles = layout.roles(columns, chosen)
    texts = {role: columns.texts[column] for role, column in roles.items()}
    unused = sorted(set(range(len(layout.headings))) - {*chosen, *roles.values(), *layout.index_columns})
    parts = [("scores", chosen), *((role, [column]) for role, column in roles.items()), ("left out", unused)]
    headings = [layout.headings[column] for column in chosen]
    named = classes_headed(headings, is_bare=isinstance(table, TextTable) and not unused)
    return RawScores(
        kind=reading.kind,
        scores=as_matrix(columns.matrix(chosen), path),
        classes=named,
        column_numbers=numbering_among(*(named.spellings if named else [headings])),
        labels=texts.get("labels") if with_labels else None,
        ids=texts.get("ids"),
        row_numbers=columns.texts[0] if layout.index_columns else None,
        arrays={role: _text_array(texts[role], path) for role in ("groups", "strata") if role in texts},
        unused=[layout.title(column) for column in unused],
        spare={layout.title(column): columns.texts[column] for column in unused if column in columns.texts},
        are_columns_guessed=layout.scores is None,
        notes=["; ".join(f"{role}: {listed(list(map(layout.title, taken)))}" for role, taken in parts if taken)],
    )


def classes_headed(headings: list[str], *, is_bare: bool) -> ClassNames | None:
    """Under prob_cat and prob_dog, the classes go by both spellings. In a bare table, the headings come first."""
    if not all(headings) or headings == index_strings(len(headings)):
        return None
    parts = [part for heading in headings if (part := words.split_affix(heading))]
    if len(parts) == len(headings) and len({part.affix for part in parts}) == 1:
        names = [part.name for part in parts]
        return ClassNames(headings, names) if is_bare else ClassNames(names, headings)
    common = os.path.commonprefix(headings)[:200]  # noqa: RUF071 - these are not paths
    shared = re.sub(r"[^\W_]*$" if re.search(r"[\W_]", headings[0]) else r"\d*$", "", common)
    rest = [heading.removeprefix(shared) for heading in headings]
    is_prefix = shared and all(rest) and (not shared[-1].isalnum() or all(map(str.isdecimal, rest)))
    return ClassNames(headings, rest if is_prefix else None)


def _check_choice(chosen: list[int], table: Table, known: list[str] | None, path: Path) -> None:
    if not chosen:
        found = listed([heading for heading in table.headings if heading]) or "nothing else"
        raise ValueError(f"{path} has no column of scores among {found}; give each class a column of numbers.")
    if len(chosen) == 1 and words.is_measure(heading := table.headings[chosen[0]]):
        raise ValueError(
            f"{path} has {heading!r} and no scores for each class. If it is the score of the second of two "
            f"classes, whichever was predicted, give --score-columns {heading}."
        )
    if table.ends_in_empty_column and len(known or ()) != len(chosen):
        width = len(table.headings)
        warn(
            f"{path}: left out column {width + 1}, which is empty: either a class has no scores, or the lines end in "
            f"a delimiter. If the {len(chosen)} before it are all, --score-columns {chosen[0] + 1}-{width} says so.",
            InputWarning,
        )


def _text_array(cells: list[str], path: Path) -> np.ndarray:
    """The cells as an array. NumPy pads every text to the longest, so the size is checked first."""
    padded = 4 * len(cells) * max(map(len, cells))
    limits.check_expansion(padded, path.stat().st_size, path)
    return np.array(cells)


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
        word = key(cells[row])
        if word not in (*TOTALS, *_SUMMARIES) or cells[row] in cells[:n_examples]:
            continue
        values, sums = columns.numbers[row], columns.numbers[:n_examples].sum(axis=0)
        adds_up = np.isclose(values, sums, rtol=0.01, atol=0.01) | np.isclose(values, sums / n_examples, atol=0.01)
        if (word in TOTALS and word not in map(key, headings)) or (
            n_examples > 1 and 2 * adds_up.sum() > np.isfinite(values).sum()
        ):
            return cells[row]
    return None


def _ends_in_sums(numbers: np.ndarray) -> bool:
    """Whether the last row is a total with no title. It must also be far larger than the others, to rule out chance."""
    last, above = numbers[-1], numbers[:-1]
    is_filled = np.isfinite(last)
    adds_up = np.isclose(last, above.sum(axis=0), rtol=1e-3)
    return bool(is_filled.any() and adds_up[is_filled].all() and (abs(last) > 2 * abs(above).max(axis=0)).any())
