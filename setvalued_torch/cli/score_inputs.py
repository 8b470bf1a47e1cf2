"""The score file that `setvalued predict` was given, as scores that suit the calibration."""

from pathlib import Path

from setvalued_torch.cli.answers import Scored
from setvalued_torch.cli.calibration import Calibration
from setvalued_torch.files.class_order import fitted_classes
from setvalued_torch.files.reading import ReadingOptions
from setvalued_torch.files.score_file import read_scores


def from_score_file(calibration: Calibration, path: Path, reading: ReadingOptions) -> Scored:
    file = read_scores(
        path, reading, with_labels=False, fitted=fitted_classes(calibration.class_names, calibration.path)
    )
    calibration.check_network(file.provenance)
    return Scored(file.scores, file.from_logits, file.files, file.class_names)
