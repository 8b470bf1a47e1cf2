"""The calibration file: a rule, its fitted numbers and a temperature, as versioned JSON."""

import json
import math
import os
from pathlib import Path
from typing import Any

from setvalued_torch.checks.arguments import flag, number
from setvalued_torch.checks.atomic import atomic_path
from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.state import State
from setvalued_torch.rules.aps import APS
from setvalued_torch.rules.average_error import AverageError
from setvalued_torch.rules.average_size import AverageSize
from setvalued_torch.rules.f_beta import FBeta
from setvalued_torch.rules.pointwise import Penalized, PointwiseError, TopK
from setvalued_torch.rules.raps import RAPS
from setvalued_torch.rules.rule import Rule

FORMAT = "setvalued_torch calibration"
VERSION = 1
RULES: dict[str, type[Rule]] = {
    rule.__name__: rule for rule in (TopK, Penalized, PointwiseError, AverageSize, AverageError, FBeta, APS, RAPS)
}


def write_calibration(
    path: str | os.PathLike[str], rule: Rule, classifier_state: State, metadata: dict[str, Any]
) -> None:
    if RULES.get(type(rule).__name__) is not type(rule):
        raise ValueError(f"A calibration file cannot name the subclass {type(rule).__name__}; save a state_dict.")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "rule": type(rule).__name__,
        "arguments": rule._arguments(),
        "fitted": {name: _to_json(value) for name, value in rule._state().items()},
        "temperature": classifier_state["temperature"],
        "fits_temperature": bool(classifier_state["fits_temperature"]),
        "metadata": metadata,
    }
    try:
        text = json.dumps(document, indent=2, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The metadata is not JSON ({error}); use text, finite numbers, lists and dicts.") from None
    with atomic_path(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_calibration(path: str | os.PathLike[str]) -> tuple[Rule, State, dict[str, Any]]:
    """The fitted rule, the state of the classifier around it, and the metadata."""
    try:
        document = json.loads(Path(path).read_bytes())  # from bytes, json finds the encoding itself
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}); give a file from save_calibration.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a calibration file; give one from save_calibration.")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {VERSION}; upgrade setvalued_torch."
        )
    try:
        if version != VERSION:
            raise ValueError(f"its version is {version!r}")
        rule = RULES[document["rule"]](**document["arguments"])
        rule._restore({name: _from_json(value) for name, value in document["fitted"].items()})
        rule._ready_recipe()
        temperature = number("temperature", document["temperature"])
        if rule._state().get("temperature", temperature) != temperature:
            raise ValueError("the temperature is not the one that the threshold was fitted at")
        fits_temperature = flag("fits_temperature", document["fits_temperature"])
        return rule, {"temperature": temperature, "fits_temperature": fits_temperature}, {**document["metadata"]}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, NotFittedError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({cause}); restore it, or calibrate and save again.") from None


def _to_json(value: Any) -> Any:
    """JSON has no infinity, so it is written as text."""
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    return value if math.isfinite(value) else str(value)


def _from_json(value: Any) -> Any:
    return [float(item) for item in value] if isinstance(value, list) else float(value)
