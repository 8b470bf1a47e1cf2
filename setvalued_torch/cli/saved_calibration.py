"""A saved calibration, and the checks that new scores are of the kind that it was fitted on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from setvalued_torch.cli.score_checks import require_strata, stratum_names
from setvalued_torch.errors import StaleFitWarning, warn
from setvalued_torch.files.cells import parse_whole_number
from setvalued_torch.files.class_order import ClassList, fitted_classes, numbering_among
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import ScoreFile, read_scores
from setvalued_torch.images.provenance import require_same_network
from setvalued_torch.inputs.class_names import in_class_order, index_strings
from setvalued_torch.wrapper.classifier import SetValuedClassifier
from setvalued_torch.wrapper.fingerprint import disagree
from setvalued_torch.wrapper.weights_check import known_fingerprint


class SavedCalibration:
    def __init__(self, path: Path, model: SetValuedClassifier) -> None:
        self.path, self.model = path, model
        # From Python, users may save any JSON as metadata, so its types must be checked.
        provenance = model.metadata.get("provenance")
        self.provenance = provenance if isinstance(provenance, dict) else {}
        self.class_names, self.stratum_names = _class_names(model), _stratum_names(model)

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
        reading = replace(reading, ignore_index=self.model.rule.ignore_index)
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
            return _stratum_places([stratum], self.stratum_names, self.path)[0]
        if file is None:
            raise ValueError(
                f"{self.path} has a threshold for each stratum ({listed(self.stratum_names)}); say which one these "
                "images belong to with --stratum."
            )
        strata = require_strata(file, str(self.path), ", or give --stratum NAME for all rows")
        return _stratum_places(stratum_names(file), self.stratum_names, self.path)[strata]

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
        numbers, scored = (self.model.metadata.get(fact) for fact in ("column_numbers", "scored_class"))
        # A rule that was fitted in Python has the headings of its table as its own names.
        headings = numbers if isinstance(numbers, list) else self.model.rule.class_names or ()
        return fitted_classes(self.class_names, self.path)._replace(
            numbers=numbering_among(headings), scored=scored if scored in (self.class_names or ()) else None
        )


def _class_names(model: SetValuedClassifier) -> list[str] | None:
    """From a list, a map such as id2label, or the columns of the table that the rule was fitted on."""
    if not (names := model.class_names):
        return None
    try:
        return [str(name) for name in in_class_order(names, len(names))]
    except ValueError:
        return None


def _stratum_names(model: SetValuedClassifier) -> list[str]:
    """Empty unless the rule has a threshold for each stratum."""
    names, count = model.metadata.get("stratum_names"), model.rule.fit_spec.strata or 0
    return list(map(str, names)) if isinstance(names, list) and len(names) == count else index_strings(count)


def _stratum_places(names: Sequence[str], known: Sequence[str], calibration: Path) -> Tensor:
    """Where each of the `names` is among the `known` ones. 7, 7.0 and 007 are one name, as they are in a file."""
    by_name, by_number = NameIndex(known), NameIndex(list(map(_as_number, known)))
    places = [by_name.find(name) or by_number.find(_as_number(name)) for name in names]
    if unknown := [name for name, found in zip(names, places, strict=True) if len(found) != 1]:
        raise ValueError(
            f"{calibration} has no threshold for the stratum {listed(unknown)}; it has them for {listed(known)}. "
            "Spell each as it is there, or fit again with rows of every stratum."
        )
    return torch.tensor([found[0] for found in places])


def _as_number(name: str) -> str:
    return name if (number := parse_whole_number(name)) is None else str(number)
