"""Write the study's folder: each figure with its CSV file, the table, summary.json and report.html."""

import base64
import csv
import json
import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import torch
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from setvalued_torch import __version__
from setvalued_torch.evaluation.canvas import STYLE
from setvalued_torch.files.outputs import CSV_ENCODING, csv_cell
from setvalued_torch.inputs.atomic import atomic_path, naming_errors
from setvalued_torch.study.findings import EXPERIMENTS, VOTES, Findings

FORMAT_VERSION = 3  # Each version has every key of the one before, and adds its columns at the end of a table.
_SUFFIXES = ("csv", "png", "pdf")


def output_paths(folder: Path) -> list[Path]:
    """Every file that a study may write."""
    figure_files = (f"{name}.{suffix}" for name in EXPERIMENTS for suffix in _SUFFIXES)
    return [folder / name for name in ("report.html", "comparison.csv", "summary.json", *figure_files)]


def write_study(findings: Findings, cautions: list[str], output: Path) -> Path:
    """Return the report's path. No file replaces an older one until all of them have been written."""
    pngs = {}
    with ExitStack() as drafts, matplotlib.style.context(["default", STYLE]):

        def draft(name: str) -> Path:
            return drafts.enter_context(atomic_path(output / name))

        report = draft("report.html")  # Opened first, so that it appears last, once its figures are in place.
        for name, experiment in findings.experiments.items():
            _write_table(draft(f"{name}.csv"), experiment.rows)
            experiment.draw(figure := Figure(dpi=STYLE["savefig.dpi"]), experiment.rows)
            _save(figure, png := draft(f"{name}.png"), draft(f"{name}.pdf"))
            pngs[name] = png.read_bytes()
        _write_table(draft("comparison.csv"), findings.comparison)
        draft("summary.json").write_text(_summary_json(findings, cautions), encoding="utf-8")
        with naming_errors(report, output / "report.html"):  # Otherwise the latest draft would take the blame.
            report.write_text(_report_html(findings, cautions, pngs), encoding="utf-8", errors="replace")

    for name in EXPERIMENTS.keys() - pngs.keys():  # A figure left by an earlier run would be taken for this run's.
        for suffix in _SUFFIXES:
            (output / f"{name}.{suffix}").unlink(missing_ok=True)
    return output / "report.html"


def _save(figure: Figure, png: Path, pdf: Path) -> None:
    """Lay the figure out once. While it has a layout engine, even "none", each save would draw it twice."""
    ConstrainedLayoutEngine().execute(figure)
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
        figure.savefig(png)
        figure.savefig(pdf, metadata={"CreationDate": None})


def _summary_json(findings: Findings, cautions: Sequence[str]) -> str:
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
        "command": findings.source.command,
        "versions": _versions(),
    }
    return json.dumps(_as_json_value(summary), indent=2, allow_nan=False) + "\n"


def _write_table(path: Path, rows: Sequence[Any]) -> None:
    """Write named tuples under a header of their fields."""
    with path.open("w", encoding=CSV_ENCODING, errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0]._fields)
        writer.writerows(map(csv_cell, row) for row in rows)


def _as_json_value(value: Any) -> Any:
    """Turn named tuples into objects, and NaN and infinities, which JSON lacks, into null."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _as_json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _report_html(findings: Findings, cautions: Sequence[str], pngs: Mapping[str, bytes]) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = _formatted
    environment.filters["in_words"] = _in_words
    return environment.get_template("report.html").render(
        findings=findings,
        cautions=cautions,
        notes=list(dict.fromkeys(row.note for row in findings.comparison if row.note)),
        votes=VOTES,
        images={name: base64.b64encode(png).decode() for name, png in pngs.items()},
        versions={"setvalued_torch": __version__} | _versions(),
    )


def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), "torch": str(torch.__version__), "numpy": np.__version__}


def _in_words(value: object) -> str:
    """A value of the provenance, which may be any JSON, without brackets or quotes.

    >>> _in_words({"crop_size": [224, 224], "ema": False, "top1": 0.7920000001, "resize": None})
    'crop size: 224, 224; ema: no; top1: 0.792; resize: none'
    """
    match value:
        case dict():
            return "; ".join(f"{key.replace('_', ' ')}: {_in_words(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(_in_words, value))
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:g}"
    return "none" if value is None else str(value)


def _formatted(value: float, spec: str) -> str:
    return "–" if math.isnan(value) else format(value, spec)
