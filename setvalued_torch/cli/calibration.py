"""A calibration for scores that are already computed, which remembers their classes and their network."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from torch import nn

from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.images.recorded import require_same_network
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.classifier import SetValuedClassifier


def fit_calibration(file: ScoreFile, rule: Rule, temperature: float | Literal["fit"], seed: int) -> SetValuedClassifier:
    if rule.needs_labels or temperature == "fit":
        file.require_labels("This rule" if rule.needs_labels else "--temperature fit")
    model = SetValuedClassifier(nn.Identity(), rule, temperature)
    model.calibrate([file], unpack=lambda rows: (rows.scores, rows.labels), seed=seed, progress=False)
    model.metadata = {"class_names": file.class_names, "provenance": file.provenance}
    return model


class Calibration:
    """A saved calibration, and the checks that new scores are of the kind that it was fitted on."""

    def __init__(self, path: Path, model: SetValuedClassifier) -> None:
        self.path, self.model = path, model
        # Metadata saved from Python is free JSON, so it need not have our shape.
        names, provenance = model.metadata.get("class_names"), model.metadata.get("provenance")
        self.class_names = [str(name) for name in names] if isinstance(names, list) else None
        self.provenance = provenance if isinstance(provenance, dict) else {}

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise FileNotFoundError(f"there is no calibration file {path}; `setvalued fit` makes one.")
        model = SetValuedClassifier.from_calibration(nn.Identity(), path)
        if model.rule.dim not in (1, -1):
            raise ValueError(f"{path} has its classes on dim={model.rule.dim}, not in columns; use it from Python.")
        return cls(path, model)

    def check_network(self, provenance: Mapping[str, Any]) -> None:
        require_same_network(self.path, self.provenance, provenance)

    def names_for(self, own: Sequence[str] | None) -> Sequence[str] | None:
        """The names of the scores' columns: their own, which must agree with the calibration's, or else those."""
        if own is None or self.class_names is None:
            return own or self.class_names
        for column, (name, fitted) in enumerate(zip(own, self.class_names, strict=False)):
            if name != fitted:
                raise ValueError(
                    f"class {column} is {name!r} in these scores, but {fitted!r} in {self.path}. Put the classes in "
                    "the same order, or, if they are only spelt differently, give --class-names FILE."
                )
        return own
