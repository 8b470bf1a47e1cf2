"""The calibration file: a rule, its fit, and the scaling and the network that the fit was made with, as JSON."""

import json
import math
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from setvalued_torch import _version_1
from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.fittable import Fittable
from setvalued_torch.fitting.state import eager_number
from setvalued_torch.inputs.arguments import flag, number, whole
from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.limits import read_json
from setvalued_torch.inputs.named_values import names_in
from setvalued_torch.rules.combinations import RULES, rule_class
from setvalued_torch.rules.spec import RuleState
from setvalued_torch.scaling.scaling import ScalingState
from setvalued_torch.scaling.vector import VectorSpec

FORMAT = "setvalued_torch calibration"
VERSION = 3
_NOT_NUMBERS = ("class_names", "stratum_names", "select_logits")
_SCALING = ("temperature", "fits_temperature", "weights", "biases", "network")
_CHECKED = ("rule", "arguments", "fitted", "temperature", "weights", "biases")


class Calibration(NamedTuple):
    rule: Any
    """A fitted `Rule`."""
    scaling: ScalingState
    metadata: dict[str, Any]


def write_calibration(
    path: str | os.PathLike[str], rule: Fittable, state: RuleState, scaling: dict[str, Any], metadata: dict[str, Any]
) -> None:
    """`scaling` is a `ScalingState` as JSON. Take both states in one step, so that they belong to one fit."""
    if (name := type(rule).__name__) not in RULES or rule_class(name) is not type(rule):
        raise ValueError(f"A calibration file cannot name the subclass {name}; save a state_dict.")
    if any(map(callable, rule.arguments.values())):
        raise ValueError(
            "A calibration file holds no code, so it cannot hold a conformity function; save a state_dict."
        )
    fitted = replace(state, is_refitting=None, network=None).to_json()
    if state.scale_mark is not None and "weights" not in scaling:
        raise ValueError("The threshold was fitted under a vector scaling; save its classifier's calibration instead.")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "rule": name,
        "arguments": rule.arguments,
        "fitted": {key: _to_json(fitted[key]) for key in sorted(fitted)},
        "fits_temperature": False,
        **{key: scaling[key] for key in _SCALING if key in scaling},
    }
    try:
        document |= {"checksum": _checksum(document), "metadata": metadata}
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
        calibration = _calibration_in(document)
        is_edited = "checksum" in document and document["checksum"] != _checksum(document)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, NotFittedError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({cause}); restore it, or calibrate and save again.") from None
    if is_edited:
        raise ValueError(
            f"{path} was edited after the fit, so its numbers no longer keep the bound that it states. "
            "Fit again with the new arguments, or restore the file. Only its metadata may be edited."
        )
    return calibration


def _checksum(document: dict[str, Any]) -> str:
    """Of what makes up the fit. Tools that rewrite JSON may reorder its keys, or write 1.0 as 1."""
    fit = json.dumps({key: document[key] for key in _CHECKED if key in document})
    return f"{zlib.crc32(json.dumps(json.loads(fit, parse_int=float), sort_keys=True).encode()):08x}"


def _calibration_in(document: dict[str, Any]) -> Calibration:
    rule = rule_class(document["rule"])(**document["arguments"])
    saved = {key: value if key in _NOT_NUMBERS else _from_json(value) for key, value in document["fitted"].items()}
    if (strata := names_in(document["metadata"]).strata) and len(strata) == rule.fit_spec.strata:
        saved.setdefault("stratum_names", strata)  # version 2 has them only there
    required = ["threshold"] * rule.fit_spec.is_fitted + list(rule.fit_spec.blank.to_json())
    if missing := [key for key in required if key not in saved]:
        raise KeyError(missing[0])
    saved = _version_1.state_from(saved) if document["version"] == 1 else saved
    for key in saved.keys() & {"classes", "draws"}:
        whole(key, saved[key], 0)
    rule.fitted.restore(saved)
    scaling = replace(
        ScalingState().with_json({key: document[key] for key in _SCALING if key in document}),
        temperature=number("temperature", document["temperature"]),
        fits_temperature=flag("fits_temperature", document["fits_temperature"]),
    )
    _require_one_fit(rule.fitted.read().state, scaling, rule.fit_spec.layout)
    return Calibration(rule, scaling, {**document["metadata"]})


def _require_one_fit(state: RuleState, scaling: ScalingState, layout: InputLayout) -> None:
    if state.temperature not in (None, scaling.temperature):
        raise ValueError("the temperature is not the one that the threshold was fitted at")
    if (state.scale_mark, scaling.weights, scaling.biases) != (None, None, None):
        spec = VectorSpec(layout)
        spec.check_stored(scaling)
        scale = spec.ready(scaling, eager_number)
        if scale is None or state.scale_mark not in (None, scale.mark):
            raise ValueError("the weights and biases are not those that the threshold was fitted under")


def _to_json(value: Any) -> Any:
    """JSON has no infinity, so it is written as text."""
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    return value if isinstance(value, int) else float(value)
