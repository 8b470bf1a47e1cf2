"""All that is needed to open version 1 of pickles, state_dicts and calibration files."""

import importlib
import inspect
import json
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "classifier": "wrapper.classifier",
    "fitting.stream": "_version_1",
    "prediction": "evaluation.prediction",
    "rules.aps": "rules.adaptive",
    "rules.average_error": "rules.average",
    "rules.average_size": "rules.average",
    "rules.f_beta": "rules.average",
    "rules.raps": "rules.adaptive",
    "temperature": "scaling.temperature",
}
_NUMBERS = ("classes", "threshold", "temperature", "penalty", "k_reg", "draws", "fits_temperature")
_DERIVED = ("_recipe", "_traced_recipe", "_guarantee", "_traced_temperature", "_was_stale")


class Stream:
    """Stands in for the class of that name while a pickle is read."""


class _AverageK:
    """Stands in for the metric's solver while a pickle is read."""


def _note_readiness(*_: object) -> None:
    """Stands in for a hook while a pickle is read."""


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk sys.modules must not load torch
            raise AttributeError(name)
        if name == _note_readiness.__name__:
            return _note_readiness
        package, _, old = self.__name__.partition(".")
        return getattr(importlib.import_module(f"{package}.{_MOVED[old]}"), name)


def keep_old_paths() -> None:
    for old in _MOVED:
        sys.modules[f"setvalued_torch.{old}"] = _Moved(f"setvalued_torch.{old}")


def state_from(numbers: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had every number as a float, and NaN for those not fitted yet."""
    if numbers.get("classes") == 0:
        return {"classes": 0}
    kinds = {"classes": int, "k_reg": int, "draws": int, "fits_temperature": bool}
    return {name: kinds[name](value) if name in kinds else value for name, value in numbers.items()}


def taken_from(state_dict: dict[str, Any], prefix: str) -> dict[str, Any] | None:
    """Remove a module's entries from a state_dict of version 1, and return them as a state's document."""
    if prefix + "header" not in state_dict:
        return None
    header = json.loads(bytes(state_dict.pop(prefix + "header").byte().tolist()))
    saved = {name: state_dict.pop(prefix + name) for name in _NUMBERS if prefix + name in state_dict}
    if any(tensor.element_size() != 8 for tensor in saved.values()):
        raise ValueError(
            f"The fit under {prefix!r} was cast from float64, which rounded it; load the original, or calibrate again."
        )
    return header | {"state": state_from({name: tensor.tolist() for name, tensor in saved.items()})}


def pickled(attributes: dict[str, Any], cls: type) -> dict[str, Any]:
    """Remove what a rule or a temperature kept among its attributes, and return it as it is stored today."""
    arguments = {name: attributes.pop(name) for name in inspect.signature(cls).parameters if name in attributes}
    if "_given_penalty" in attributes:
        arguments |= {name: attributes.pop(f"_given_{name}") for name in ("penalty", "k_reg")}
    numbers = attributes.pop("_fitted", {})
    numbers |= {name: attributes.pop(f"_{name}") for name in ("classes", "temperature") if f"_{name}" in attributes}
    if "_draws" in attributes["_buffers"]:
        numbers["draws"] = int(attributes["_buffers"].pop("_draws"))
        attributes["_non_persistent_buffers_set"].discard("_draws")
    for name in _DERIVED:
        attributes.pop(name, None)
    fit = fit_from(attributes.pop("_stream"), arguments.get("per_class", False))
    return {"version": 1, "arguments": arguments, "state": state_from(numbers), "fit": fit}


def pickled_wrapper(attributes: dict[str, Any]) -> dict[str, Any]:
    """The same for the wrapper, whose state was its temperature."""
    hooks = attributes["_load_state_dict_post_hooks"]
    for key in [key for key, hook in hooks.items() if hook is _note_readiness]:
        del hooks[key]
    for name in _DERIVED:
        attributes.pop(name, None)
    return {name: attributes.pop(f"_{name}") for name in ("temperature", "fits_temperature")}


def pickled_average_k(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"arguments": attributes.pop("_new_rule").keywords, "fit": fit_from(attributes.pop("_stream"))}


def fit_from(stream: Stream | None, per_class: bool = False) -> dict[str, Any] | None:
    """The rows that waited for `finalize`, with the columns that they have today."""
    if stream is None:
        return None

    def columns(block: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*block, block[3] if per_class else None) if len(block) == 5 else block  # APS kept no column of groups

    old = vars(stream)
    return old | {
        "failure": old["failure"] and str(old["failure"]),
        "blocks": [columns(each) for each in old["_spill"]],
    }
