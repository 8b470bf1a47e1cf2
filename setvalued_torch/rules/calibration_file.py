"""The calibration file: a rule, its fit, and the scaling and the network that the fit was made with, as JSON."""

import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

from setvalued_torch import _version_1
from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.state import State, eager_number
from setvalued_torch.fitting.state_encoding import document_in
from setvalued_torch.inputs.arguments import flag, number, whole
from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.inputs.limits import read_json
from setvalued_torch.rules.adaptive import APS, RAPS
from setvalued_torch.rules.average import AverageError, AverageSize, FBeta
from setvalued_torch.rules.pointwise import Penalized, PointwiseError, TopK
from setvalued_torch.rules.rule import Rule
from setvalued_torch.scaling.vector import VectorSpec

FORMAT = "setvalued_torch calibration"
VERSION = 2
RULES: dict[str, type[Rule]] = {
    rule.__name__: rule for rule in (TopK, Penalized, PointwiseError, AverageSize, AverageError, FBeta, APS, RAPS)
}
_SCALING = ("temperature", "fits_temperature", "weights", "biases", "network")


class Calibration(NamedTuple):
    rule: Rule
    scaling: State
    metadata: dict[str, Any]


def write_calibration(path: str | os.PathLike[str], calibration: Calibration) -> None:
    rule, scaling, metadata = calibration
    if RULES.get(name := type(rule).__name__) is not type(rule):
        raise ValueError(f"A calibration file cannot name the subclass {name}; save a state_dict.")
    if any(map(callable, rule.arguments.values())):
        raise ValueError(
            "A calibration file holds no code, so it cannot hold a conformity function; save a state_dict."
        )
    fitted = (document_in(rule.fitted.content()) or {"state": rule.fitted.state})["state"]
    if "scale" in fitted and "weights" not in scaling:
        raise ValueError("The threshold was fitted under a vector scaling; save its classifier's calibration instead.")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "rule": name,
        "arguments": rule.arguments,
        "fitted": {name: _to_json(value) for name, value in fitted.items() if name not in ("is_refitting", "network")},
        "fits_temperature": False,
        **{name: scaling[name] for name in _SCALING if name in scaling},
        "metadata": metadata,
    }
    try:
        text = json.dumps(document, indent=2, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The metadata is not JSON ({error}); use text, finite numbers, lists and dicts.") from None
    with atomic_path(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    try:
        document = read_json(Path(path))
    except (json.JSONDecodeError, UnicodeError) as error:
        raise ValueError(f"{path} is not JSON ({error}); give a file from save_calibration.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a calibration file; give one from save_calibration.")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; upgrade setvalued_torch."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise ValueError(f"its version is {version!r}")
        return _calibration_in(document)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, NotFittedError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({cause}); restore it, or calibrate and save again.") from None


def _calibration_in(document: dict[str, Any]) -> Calibration:
    rule = RULES[document["rule"]](**document["arguments"])
    state = {name: value if name == "class_names" else _from_json(value) for name, value in document["fitted"].items()}
    for name in ("threshold",) * rule.spec.is_fitted + ("draws",) * (rule.spec.seed is not None):
        if name not in state:
            raise KeyError(name)
    state = _version_1.state_from(state) if document["version"] == 1 else state
    for name in state.keys() & {"classes", "draws"}:
        whole(name, state[name], 0)
    rule.fitted.store(state)
    rule.ready()
    scaling = {name: document[name] for name in _SCALING if name in document}
    scaling["temperature"] = number("temperature", document["temperature"])
    scaling["fits_temperature"] = flag("fits_temperature", document["fits_temperature"])
    if state.get("temperature", scaling["temperature"]) != scaling["temperature"]:
        raise ValueError("the temperature is not the one that the threshold was fitted at")
    if "scale" in state or "weights" in scaling or "biases" in scaling:
        scale = VectorSpec(rule.spec.layout).ready(scaling, eager_number)
        if scale is None or state.get("scale", scale.mark) != scale.mark:
            raise ValueError("the weights and biases are not those that the threshold was fitted under")
    return Calibration(rule, scaling, {**document["metadata"]})


def _to_json(value: Any) -> Any:
    """JSON has no infinity, so it is written as text."""
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    return value if isinstance(value, int) else float(value)
