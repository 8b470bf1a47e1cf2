"""The study's numbers for other programs: summary.json, and a CSV file for each table."""

import csv
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from setvalued_torch import __version__
from setvalued_torch.files.outputs import CSV_ENCODING, csv_cell
from setvalued_torch.study.findings import Findings

FORMAT_VERSION = 2  # It has every key of version 1, and adds its columns at the end of a table.


def summary_json(findings: Findings, cautions: Sequence[str]) -> str:
    summary = {
        "format_version": FORMAT_VERSION,
        "setvalued_torch": __version__,
        "scores": findings.source.name,
        "provenance": findings.source.provenance,
        "cautions": cautions,
        "setup": findings.setup,
        "classifier": findings.quality,
        "comparison": findings.comparison,
        "advice": findings.advice,
        "claims": findings.claims,
        "true_errors": findings.true_errors,
    }
    return json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n"


def write_table(path: Path, rows: Sequence[Any]) -> None:
    """Write named tuples under a header of their fields."""
    with path.open("w", encoding=CSV_ENCODING, errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0]._fields)
        writer.writerows(map(csv_cell, row) for row in rows)


def _plain(value: Any) -> Any:
    """Named tuples as objects, and as null the numbers that JSON does not have."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
