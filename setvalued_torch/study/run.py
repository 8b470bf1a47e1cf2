"""Run the study from a score file to its folder, with cautions about what would make its numbers mislead."""

from dataclasses import replace
from pathlib import Path

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.findings import ScoreSource, run_experiments
from setvalued_torch.study.outputs import output_paths, write_study
from setvalued_torch.study.rule_flags import fit_messages
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.splits import count_splits, labelled_rows, split_halves

_NEAR_CHANCE = 0.03


def run_study(
    scores: Path,
    output: Path,
    settings: StudySettings,
    reading: ReadingOptions | None = None,
    command: str | None = None,
) -> Path:
    """Write the study into the folder `output`, and return the report's path. The report records `command`."""
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file; give a folder to write the study into.")
    for path in output_paths(output):
        refuse_overwriting(path, [scores, *(reading.paths if reading else [])])
    file = read_scores(scores, reading)
    source = ScoreSource(scores.name, file.provenance, command)
    train_size = source.provenance.get("train_size")
    if settings.train_size is None and type(train_size) is int and train_size > 0:
        settings = replace(settings, train_size=train_size)

    rows, classes = max(1, len(labelled_rows(file))), file.scores.shape[1]
    top1_error = 1 - int((file.scores.numpy().argmax(1) == file.require_labels("The study").numpy()).sum()) / rows
    halves = split_halves(file, settings.seed, count_splits(rows, classes, settings.error_for(top1_error, rows)))
    about_labels = file.doubt or _accuracy_caution(1 - top1_error, classes)
    del file  # The halves are copies.
    with fit_messages() as about_temperature:
        data = StudyData(halves, settings, top1_error)
    findings = run_experiments(data, source)
    cautions = [about_labels, *about_temperature[:1], _bound_caution(top1_error, data.error), _class_caution(data)]
    del data, halves  # Free the scores, since drawing needs memory too.
    return write_study(findings, [caution for caution in cautions if caution], output)


def _accuracy_caution(top1: float, classes: int) -> str | None:
    """The reader says nothing of a classifier that knows how little it knows, but no rule can be compared on one."""
    if top1 >= 1 / classes + _NEAR_CHANCE:
        return None
    warn(text := f"Top-1 accuracy is {top1:.1%}, near chance. Check that the labels follow the columns.", LabelWarning)
    return text


def _bound_caution(top1_error: float, error: float) -> str | None:
    if top1_error > error:
        return None
    return (
        f"On these rows the best label alone has an error of {top1_error:.4f}, so it already meets the bound of "
        f"{error:g}. A rule that is fitted to this bound spends the rest on empty sets. To see what sets can add, "
        "give a lower --error, with enough rows to show it."
    )


def _class_caution(data: StudyData) -> str | None:
    too_few = data.too_few_per_class(data.error)
    return too_few and f"{too_few} The numbers and figures for single classes are mostly noise."
