"""Leave out a table's last rows where they are a spreadsheet's sums or means."""

from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.columns import Columns
from setvalued_torch.files.headings import TOTALS, key

_SUMMARIES = ("sum", "mean", "average", "avg", "gesamt", "summe", "somme")
_MOST_SUMMARY_ROWS = 3
_ROWS_TO_TELL = 10


@np.errstate(all="ignore")
def without_totals(columns: Columns, headings: list[str], path: Path) -> Columns:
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
    """A row of totals with no title. It must also be unlike any example, lest it add up by chance."""
    last, above = numbers[-1], numbers[:-1]
    is_filled = np.isfinite(last)
    adds_up = np.isclose(last, above.sum(axis=0), rtol=1e-3)
    return bool(is_filled.any() and adds_up[is_filled].all() and (abs(last) > 2 * abs(above).max(axis=0)).any())
