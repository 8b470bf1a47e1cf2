"""The module paths that the first release wrote into pickles, and where their names are now."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "classifier": "wrapper.classifier",
    "prediction": "rules.prediction",
    "temperature": "scaling.temperature",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk sys.modules must not load torch
            raise AttributeError(name)
        package, _, old = self.__name__.partition(".")
        return getattr(importlib.import_module(f"{package}.{_MOVED[old]}"), name)


def keep_old_paths() -> None:
    for old in _MOVED:
        sys.modules[f"setvalued_torch.{old}"] = _Moved(f"setvalued_torch.{old}")
