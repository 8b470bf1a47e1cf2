"""From a score file to a folder of figures, tables and a report."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.evaluation.canvas import STYLE
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.files.reading import ReadingOptions
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.study.cautions import class_caution, fit_messages, label_caution
from setvalued_torch.study.exhibits import Name, exhibits
from setvalued_torch.study.findings import Findings, Source, run_experiments
from setvalued_torch.study.halves import Half, split_halves
from setvalued_torch.study.report import report_html
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.summary import summary_json, write_table
from setvalued_torch.study.trial import Trial

_SUFFIXES = ("csv", "png", "pdf")


def run_study(scores: Path, output: Path, settings: StudySettings, reading: ReadingOptions | None = None) -> Path:
    """Write the study into the folder `output`, and return its report. The rest is as for `read_scores`."""
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file; give a folder to write the study into.")
    figure_files = (f"{name}.{suffix}" for name in Name for suffix in _SUFFIXES)
    for name in ("report.html", "comparison.csv", "summary.json", *figure_files):
        refuse_overwriting(output / name, [scores, *(reading.paths if reading else [])])
    source, fitting, measuring = _read_halves(scores, reading, settings.seed)
    train_size = source.provenance.get("train_size")
    if settings.train_size is None and type(train_size) is int and train_size > 0:
        settings = replace(settings, train_size=train_size)

    if about_labels := label_caution((fitting, measuring), source.class_names):
        warn(about_labels, LabelWarning)
    with fit_messages() as about_temperature:
        trial = Trial(fitting, measuring, settings)
    findings = run_experiments(trial, source)
    del trial, fitting, measuring  # Drawing needs memory of its own.
    about_classes = class_caution(findings.setup.median_rows_per_class, settings.error)
    cautions = [caution for caution in (about_labels, *about_temperature, about_classes) if caution]
    return _write(findings, cautions, output)


def _read_halves(scores: Path, reading: ReadingOptions | None, seed: int) -> tuple[Source, Half, Half]:
    """The halves are copies, so the file's own rows are freed on return."""
    file = read_scores(scores, reading)
    return Source(scores.name, file.class_names, file.provenance), *split_halves(file, seed)


def _write(findings: Findings, cautions: list[str], output: Path) -> Path:
    """No file takes its place until all of them are written."""
    listed, pngs = exhibits(findings), {}
    with ExitStack() as drafts, matplotlib.style.context(["default", STYLE]):

        def draft(name: str) -> Path:
            return drafts.enter_context(atomic_path(output / name))

        report = draft("report.html")  # The first to be opened is the last to appear.
        for exhibit in listed:
            write_table(draft(f"{exhibit.name}.csv"), exhibit.rows)
            exhibit.draw(figure := Figure(), exhibit.rows)
            figure.savefig(png := draft(f"{exhibit.name}.png"))
            figure.set_layout_engine("none")  # The layout is found, and is the slow part.
            figure.savefig(draft(f"{exhibit.name}.pdf"), metadata={"CreationDate": None})
            pngs[exhibit.name] = png.read_bytes()
        write_table(draft("comparison.csv"), findings.comparison)
        draft("summary.json").write_text(summary_json(findings, cautions), encoding="utf-8")
        report.write_text(report_html(findings, cautions, listed, pngs), encoding="utf-8", errors="replace")

    if Name.VOTES not in pngs:  # An earlier run's figure would pass for one of this run.
        for suffix in _SUFFIXES:
            (output / f"{Name.VOTES}.{suffix}").unlink(missing_ok=True)
    return output / "report.html"
