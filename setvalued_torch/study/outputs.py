"""Write the study's folder: each figure with its CSV file, the table, summary.json and report.html."""

import base64
import csv
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from setvalued_torch import __version__
from setvalued_torch.evaluation.canvas import STYLE
from setvalued_torch.files.outputs import CSV_ENCODING, csv_cell
from setvalued_torch.inputs.atomic import atomic_path, naming_errors
from setvalued_torch.study.figures import FigureName, FigureSpec, figure_specs
from setvalued_torch.study.findings import Findings

FORMAT_VERSION = 2  # It has every key of version 1, and adds its columns at the end of a table.
_SUFFIXES = ("csv", "png", "pdf")


def output_paths(folder: Path) -> list[Path]:
    """Every file that a study may write."""
    figure_files = (f"{name}.{suffix}" for name in FigureName for suffix in _SUFFIXES)
    return [folder / name for name in ("report.html", "comparison.csv", "summary.json", *figure_files)]


def write_study(findings: Findings, cautions: list[str], output: Path) -> Path:
    """Return the report's path. No file replaces an older one until all of them have been written."""
    listed, pngs = figure_specs(findings), {}
    with ExitStack() as drafts, matplotlib.style.context(["default", STYLE]):

        def draft(name: str) -> Path:
            return drafts.enter_context(atomic_path(output / name))

        report = draft("report.html")  # Opened first, so that it appears last, once its figures are in place.
        for spec in listed:
            _write_table(draft(f"{spec.name}.csv"), spec.rows)
            spec.draw(figure := Figure(), spec.rows)
            figure.savefig(png := draft(f"{spec.name}.png"))
            figure.set_layout_engine("none")  # The PDF reuses the PNG's layout, which is slow to compute.
            figure.savefig(draft(f"{spec.name}.pdf"), metadata={"CreationDate": None})
            pngs[spec.name] = png.read_bytes()
        _write_table(draft("comparison.csv"), findings.comparison)
        draft("summary.json").write_text(_summary_json(findings, cautions), encoding="utf-8")
        with naming_errors(report, output / "report.html"):  # Otherwise the latest draft would take the blame.
            report.write_text(_report_html(findings, cautions, listed, pngs), encoding="utf-8", errors="replace")

    if FigureName.VOTES not in pngs:  # A votes figure left by an earlier run would be taken for this run's.
        for suffix in _SUFFIXES:
            (output / f"{FigureName.VOTES}.{suffix}").unlink(missing_ok=True)
    return output / "report.html"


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


def _report_html(
    findings: Findings, cautions: Sequence[str], specs: Sequence[FigureSpec], pngs: Mapping[str, bytes]
) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = _formatted
    return environment.get_template("report.html").render(
        findings=findings,
        cautions=cautions,
        notes=list(dict.fromkeys(row.note for row in findings.comparison if row.note)),
        specs=specs,
        votes=FigureName.VOTES,
        images={name: base64.b64encode(png).decode() for name, png in pngs.items()},
        version=__version__,
    )


def _formatted(value: float, spec: str) -> str:
    return "–" if math.isnan(value) else format(value, spec)
