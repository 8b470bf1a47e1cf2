"""From a score file to a folder of figures, tables and a report."""

from dataclasses import replace
from pathlib import Path

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.study.cautions import class_caution, fit_messages, label_caution
from setvalued_torch.study.findings import ScoreSource, run_experiments
from setvalued_torch.study.halves import Half, split_halves
from setvalued_torch.study.outputs import output_paths, write_study
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.trial import Trial


def run_study(scores: Path, output: Path, settings: StudySettings, reading: ReadingOptions | None = None) -> Path:
    """Write the study into the folder `output`, and return the report's path."""
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file; give a folder to write the study into.")
    for path in output_paths(output):
        refuse_overwriting(path, [scores, *(reading.paths if reading else [])])
    source, fitting, measuring = _read_halves(scores, reading, settings.seed)
    train_size = source.provenance.get("train_size")
    if settings.train_size is None and type(train_size) is int and train_size > 0:
        settings = replace(settings, train_size=train_size)

    if about_labels := label_caution((fitting, measuring), source.class_names):
        warn(about_labels, LabelWarning)
    with fit_messages() as about_temperature:
        trial = Trial(fitting, measuring, settings)
    findings = run_experiments(trial, source)
    del trial, fitting, measuring  # Free the scores, since drawing needs memory too.
    about_classes = class_caution(findings.setup.median_rows_per_class, settings.error)
    cautions = [caution for caution in (about_labels, *about_temperature, about_classes) if caution]
    return write_study(findings, cautions, output)


def _read_halves(scores: Path, reading: ReadingOptions | None, seed: int) -> tuple[ScoreSource, Half, Half]:
    """The halves are copies, so the file's own rows are freed on return."""
    file = read_scores(scores, reading)
    return ScoreSource(scores.name, file.class_names, file.provenance), *split_halves(file, seed)
