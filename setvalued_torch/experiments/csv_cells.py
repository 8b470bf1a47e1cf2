"""Cells of the CSV files that we write."""

import math

# With this mark Excel reads UTF-8, and pandas and R's readr skip it.
ENCODING = "utf-8-sig"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_cell(value: object) -> object:
    """NaN as an empty cell, and text that a spreadsheet would run as a formula behind an apostrophe."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
