"""Write files safely: never over an input, and with no cell that a spreadsheet would run as a formula."""

import math
from collections.abc import Iterable
from pathlib import Path

from setvalued_torch.inputs.atomic import destination

# With this mark Excel reads UTF-8, and pandas skips it.
CSV_ENCODING = "utf-8-sig"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_cell(value: object) -> object:
    """NaN as an empty cell, and text that a spreadsheet would run as a formula behind an apostrophe."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def refuse_overwriting(output: Path, inputs: Iterable[Path | None]) -> None:
    final = destination(output)
    if final.exists() and any(path and path.exists() and path.samefile(final) for path in inputs):
        raise ValueError(f"{output} is also an input, and would be lost; give another --output.")
