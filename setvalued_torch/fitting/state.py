"""What a fit found, as an immutable value whose fields are stored as JSON."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

AsNumber = Callable[[Any], Any]
"""Turns a fitted number, or a list of them, into what the kernels take: `eager_number` or `host_tensor`."""


def host_tensor(value: float | list[float]) -> Tensor:
    """A fitted value for traced graphs. They read a tensor as an input, so a refit does not recompile."""
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=torch.float64, device="cpu")


def eager_number(value: float | list[float]) -> float | Tensor:
    return host_tensor(value) if isinstance(value, list) else float(value)


def stored(default: Any = None, *, key: str | None = None) -> Any:
    """Declare a field that goes into state_dicts, pickles and calibration files, under `key` or its own name."""
    return field(default=default, metadata={"stored_as": key})


@dataclass(frozen=True)
class Storable:
    """A value with fields that are `stored`. Those that are None are left out."""

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, name in self._stored_fields() if (value := getattr(self, name)) is not None}

    def with_json(self, saved: Mapping[str, Any]) -> Self:
        """A copy with the values that `saved` has for its stored fields."""
        found = {name: saved[key] for key, name in self._stored_fields() if key in saved}
        return replace(self, **found) if found else self

    @classmethod
    @cache
    def _stored_fields(cls) -> list[tuple[str, str]]:
        """The key and the name of each."""
        return [(each.metadata["stored_as"] or each.name, each.name) for each in fields(cls) if each.metadata]


@dataclass(frozen=True, kw_only=True)
class State(Storable):
    """What the fit of a rule and the fit of a scaling have in common."""

    class_names: list[Any] | None = stored()
    network: dict[str, Any] | None = stored()
    """The fingerprint of the weights that gave the calibration scores."""
    draws: int | None = stored()
    """How many rows have drawn noise, counted from a start that the fit chose."""
    is_refitting: bool | None = stored()
    """True between `update` and `finalize`, so that a copy taken then can tell that it is outdated."""

    @property
    def is_blank(self) -> bool:
        """Whether it is known that nothing has been fitted yet."""
        return False

    @property
    def threshold(self) -> Any:
        return None
