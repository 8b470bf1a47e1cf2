"""A saved calibration, and the checks that new scores are of the kind that it was fitted on."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from setvalued_torch.cli.score_checks import require_strata, stratum_names
from setvalued_torch.errors import StaleFitWarning, warn
from setvalued_torch.files.class_order import ClassList, numbering_among
from setvalued_torch.files.reading_options import KINDS, NUMERIC_LABELS, ReadingOptions, StoredReading
from setvalued_torch.files.score_file import ScoreFile, read_scores
from setvalued_torch.images.provenance import require_same_network
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.named_values import names_in
from setvalued_torch.inputs.spelling import are_whole_numbers, listed
from setvalued_torch.wrapper.classifier import SetValuedClassifier
from setvalued_torch.wrapper.fingerprint import disagree
from setvalued_torch.wrapper.weights_check import known_fingerprint


class SavedCalibration:
    def __init__(self, path: Path, model: SetValuedClassifier) -> None:
        self.path, self.model = path, model
        # From Python, users may save any JSON as metadata, so its types must be checked.
        provenance = model.metadata.get("provenance")
        self.provenance = provenance if isinstance(provenance, dict) else {}
        self.class_names = Classes(names_in({"class_names": model.class_names}).classes).names or None
        partition = model.rule.fitted.state.partition
        self.stratum_names = list(map(partition.title, range(model.rule.fit_spec.strata or 0)))

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise FileNotFoundError(f"there is no calibration file {path}; `setvalued fit` makes one.")
        model = SetValuedClassifier.from_calibration(nn.Identity(), path)
        if model.rule.dim not in (1, -1):
            raise ValueError(f"{path} has its classes on dim={model.rule.dim}, not in columns; use it from Python.")
        return cls(path, model)

    def read_scores(self, path: Path, reading: ReadingOptions, *, with_labels: bool) -> ScoreFile:
        """Read a score file with its columns in the order of these classes, and check that the network is the same."""
        rule = self.model.rule
        if reading.multilabel and not rule.multilabel:
            raise ValueError(f"{self.path} was fitted for one true label a row; fit it again with --multilabel.")
        reading = replace(reading, ignore_index=rule.ignore_index, multilabel=rule.multilabel)
        file = read_scores(path, reading, with_labels=with_labels, fitted=self._classes())
        self.check_network(file.provenance)
        fitted_with = known_fingerprint(self.model.scaling.fitted.state, self.model.rule.fitted.state)
        if disagree(fitted_with, file.provenance.get("fingerprint")):
            warn(
                f"{self.path} was made with other weights than {path}, so its bound may not hold. "
                "Use the same network, or fit again on this one.",
                StaleFitWarning,
            )
        self.check_classes(file.scores.shape[1], file.class_names, path)
        is_old_fit = self.model.metadata.get("provenance") == {} and "score_file" not in self.model.metadata
        if is_old_fit and file.unused_fractions and reading.score_columns is None:
            warn(
                f"{self.path} is of a release that did not record its columns, and may have been fitted on "
                f"{listed(file.unused_fractions)}, which this one leaves out. Fit again, or give --score-columns.",
                StaleFitWarning,
            )
        return file

    def strata_of(self, file: ScoreFile | None, stratum: str | None) -> Tensor | None:
        """Each row's stratum number, or one for all rows if `--stratum` names it. For images, `file` is None."""
        if not self.stratum_names:
            if stratum is not None:
                raise ValueError(f"{self.path} was not fitted with --per-stratum; leave out --stratum.")
            return None
        if stratum is not None:
            if file is not None and file.strata is not None:
                raise ValueError(f"{file.path} has strata of its own; leave out --stratum.")
            return self._stratum_places([stratum])[0]
        if file is None:
            raise ValueError(
                f"{self.path} has a threshold for each stratum ({listed(self.stratum_names)}); say which one these "
                "images belong to with --stratum."
            )
        strata = require_strata(file, str(self.path), ", or give --stratum NAME for all rows")
        return self._stratum_places(stratum_names(file))[strata]

    def check_network(self, provenance: Mapping[str, Any]) -> None:
        require_same_network(self.path, self.provenance, provenance)

    def check_classes(self, classes: int, names: Sequence[str] | None, source: object) -> None:
        fitted = self.model.rule.ready().classes
        if fitted not in (0, classes):
            raise ValueError(
                f"{source} has {classes:,} classes, but the rule was fitted on {fitted:,}. Use the classifier that "
                f"{self.path} was fitted on, or fit again on this one."
            )
        if names is not None and len(names) != classes:
            raise ValueError(f"there are {len(names):,} class names for {classes:,} classes; give one for each.")

    def _classes(self) -> ClassList:
        metadata, rule = self.model.metadata, self.model.rule
        # A rule that was fitted in Python has the headings of its table as its own names.
        reading = StoredReading("logits" if rule.from_logits else "probabilities", Classes(rule.class_names).names)
        if "score_file" in metadata:
            reading = _stored_reading(metadata["score_file"], self.path)
        numbers, scored = metadata.get("column_numbers"), metadata.get("scored_class")
        numbers = numbering_among(numbers if isinstance(numbers, list) else rule.class_names or ())
        classes = Classes(self.class_names)
        if len(reading.headings) == len(classes) and reading.headings != numbers:
            numbered = filter(are_whole_numbers, Classes.headed(reading.headings).spellings)
            classes = Classes(self.class_names, reading.headings, *numbered)
        return ClassList(classes, self.path, numbers, scored if scored in classes.names else None, reading)

    def _stratum_places(self, names: Sequence[str]) -> Tensor:
        known = Classes(self.stratum_names)
        if unknown := [name for name in names if known.index(name) is None]:
            raise ValueError(
                f"{self.path} has no threshold for the stratum {listed(unknown)}; it has them for "
                f"{listed(known.names)}. Spell each as it is there, or fit again with rows of every stratum."
            )
        return torch.tensor(list(map(known.index, names)))


def _stored_reading(saved: Any, path: Path) -> StoredReading:
    with suppress(AttributeError, TypeError):
        stored = StoredReading(**saved)
        are_texts = all(isinstance(text, str) for text in [*stored.headings, *stored.left_out, *stored.roles.values()])
        if are_texts and stored.kind in KINDS and set(stored.numeric_labels) <= set(NUMERIC_LABELS):
            return stored
    raise ValueError(f"{path} has a damaged score_file in its metadata; remove that entry, or fit again.")
