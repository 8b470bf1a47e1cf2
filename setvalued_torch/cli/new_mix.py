"""`setvalued fit --like`: estimate the mix of classes in a file of new scores, and show how it has changed."""

from pathlib import Path

from torch import nn

from setvalued_torch.cli.messages import escape_unencodable_output
from setvalued_torch.cli.predictions import converted_for_rule
from setvalued_torch.cli.saved_calibration import SavedCalibration
from setvalued_torch.cli.score_checks import labels_checked
from setvalued_torch.errors import printable
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.rules.pointwise import TopK
from setvalued_torch.scaling.shift import Shift, estimate_shift
from setvalued_torch.wrapper.classifier import SetValuedClassifier

MOST_SHOWN = 3


def shift_towards(path: Path, file: ScoreFile, reading: ReadingOptions) -> Shift:
    labels = file.require_labels("--like")
    # The new file is read as `predict` would read it after the fit, which any rule can stand for.
    model = SetValuedClassifier(nn.Identity(), TopK(1, from_logits=file.from_logits))
    model.metadata = {"class_names": file.class_names, "provenance": file.provenance, **file.metadata}
    usual = ReadingOptions(class_names=reading.class_names, score_columns=reading.score_columns, report=reading.report)
    new = SavedCalibration(file.path, model).read_scores(path, usual, with_labels=False)
    with labels_checked():
        scores = converted_for_rule(new.scores, new.from_logits, model.rule)
        return estimate_shift(file.scores, labels, scores, from_logits=file.from_logits)


def print_shift(shift: Shift, path: Path, names: list[str] | None) -> None:
    escape_unencodable_output()
    changes = shift.mix - shift.old_mix
    for title, sign in (("grew", 1), ("shrank", -1)):
        most = [label for label in (-sign * changes).argsort()[:MOST_SHOWN].tolist() if sign * changes[label] > 0]
        shown = (
            f"{names[at] if names else f'class {at}'} ({shift.old_mix[at]:.1%} to {shift.mix[at]:.1%})" for at in most
        )
        print(printable(f"  {title} most: {', '.join(shown) or 'none'}"))
    print(
        printable(
            f"  The weights are an estimate from {path}, so the bound is not guaranteed. Check it once labels come."
        )
    )
