"""Fit a rule to a score file, so that the calibration remembers its classes, its strata and its network."""

from typing import Literal

from torch import nn

from setvalued_torch.cli.label_guard import guarding_labels
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.classifier import SetValuedClassifier
from setvalued_torch.wrapper.origin import origin


def fit_calibration(file: ScoreFile, rule: Rule, temperature: float | Literal["fit"], seed: int) -> SetValuedClassifier:
    if rule.needs_labels or temperature == "fit":
        file.require_labels("This rule" if rule.needs_labels else "--temperature fit")
    model = SetValuedClassifier(nn.Identity(), rule, temperature)
    with guarding_labels(file):
        model.calibrate([file], unpack=lambda rows: (rows.scores, rows.labels), seed=seed, progress=False)
    model.metadata = {"class_names": file.class_names, "provenance": file.provenance}
    fingerprint = file.provenance.get("fingerprint")
    if isinstance(fingerprint, dict) and (rule.method.is_fitted or temperature == "fit"):
        model.scaling.fitted.amend(**origin(fingerprint, rule.fitted.state))
    return model
