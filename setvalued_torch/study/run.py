"""Run the study from a score file to its folder, with cautions about labels that look wrong or are too few."""

from dataclasses import replace
from pathlib import Path

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.study.data import Half, StudyData, split_halves
from setvalued_torch.study.findings import ScoreSource, run_experiments
from setvalued_torch.study.outputs import output_paths, write_study
from setvalued_torch.study.rule_flags import fit_messages
from setvalued_torch.study.settings import StudySettings

_NEAR_CHANCE = 0.03


def run_study(scores: Path, output: Path, settings: StudySettings, reading: ReadingOptions | None = None) -> Path:
    """Write the study into the folder `output`, and return the report's path."""
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file; give a folder to write the study into.")
    for path in output_paths(output):
        refuse_overwriting(path, [scores, *(reading.paths if reading else [])])
    source, about_labels, fitting, measuring = _read_halves(scores, reading, settings.seed)
    train_size = source.provenance.get("train_size")
    if settings.train_size is None and type(train_size) is int and train_size > 0:
        settings = replace(settings, train_size=train_size)

    about_labels = about_labels or _accuracy_caution((fitting, measuring))
    with fit_messages() as about_temperature:
        data = StudyData(fitting, measuring, settings)
    findings = run_experiments(data, source)
    del data, fitting, measuring  # Free the scores, since drawing needs memory too.
    about_classes = _class_caution(findings.setup.median_rows_per_class, settings.error)
    cautions = [caution for caution in (about_labels, *about_temperature, about_classes) if caution]
    return write_study(findings, cautions, output)


def _read_halves(scores: Path, reading: ReadingOptions | None, seed: int) -> tuple[ScoreSource, str | None, Half, Half]:
    """The halves are copies, so the file's own rows are freed on return."""
    file = read_scores(scores, reading)
    return ScoreSource(scores.name, file.class_names, file.provenance), file.doubt, *split_halves(file, seed)


def _accuracy_caution(halves: tuple[Half, Half]) -> str | None:
    """The reader says nothing of a classifier that knows how little it knows, but no rule can be compared on one."""
    hits = sum(int((half.scores.numpy().argmax(1) == half.labels.numpy()).sum()) for half in halves)
    if (top1 := hits / sum(map(len, halves))) >= 1 / halves[0].n_classes + _NEAR_CHANCE:
        return None
    warn(text := f"Top-1 accuracy is {top1:.1%}, near chance. Check that the labels follow the columns.", LabelWarning)
    return text


def _class_caution(median_rows: float, error: float) -> str | None:
    if median_rows * error >= 1:
        return None
    return (
        f"Too few rows per class: the median class has {median_rows:g} to measure on. "
        f"At an error of {error:g}, the numbers and figures for single classes are mostly noise."
    )
