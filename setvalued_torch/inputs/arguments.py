"""Checks of single numbers and options. Loads no torch, so that the command line can use them in its help."""

import math
import numbers
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fractions import Fraction
from typing import Any

import numpy as np

from setvalued_torch.errors import Message, escaped

UNITS = ("row", "example")


def as_typed(value: float) -> Fraction:
    """The decimal that the user wrote, as an exact fraction, so that 100 · 0.55 is 55 and not 55.00000000000001."""
    return Fraction(repr(value))


def not_allowed(name: str, value: object, wanted: str) -> ValueError:
    return ValueError(Message(f"${name}= is not allowed; give {wanted}.", **{name: value}))


def number(name: str, value: Any, *, zero: bool = False, below: float = math.inf) -> float:
    """`value` as a positive float under `below`. It may also be 0 if `zero` says so."""
    if hasattr(value, "detach") and value.ndim == 0:
        value = value.detach().cpu().numpy()[()]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # Converting through text keeps a float32 0.1 from becoming 0.10000000149.
        result = float(str(value)) if isinstance(value, np.floating) else float(value)
        if 0 < result < below or (zero and result == 0):
            return result
    lower = "at least 0" if zero else "above 0"
    upper = "finite" if below == math.inf else f"below {below:g}"
    hint = " (a share, such as 0.05 for 5 %)" if below == 1 else ""
    raise not_allowed(name, value, f"a number that is {lower} and {upper}{hint}")


def whole(name: str, value: object, least: int | None = None) -> int:
    """`value` as an int that is at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and (least is None or int(value) >= least):
        return int(value)
    raise not_allowed(name, value, "a whole number" + ("" if least is None else f" that is at least {least}"))


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise not_allowed(name, value, "True or False")


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value in choices:
        return str(value)
    raise not_allowed(name, value, f"one of {', '.join(map(repr, choices))}")


def function(name: str, value: object) -> object:
    if callable(value):
        return value
    raise not_allowed(name, value, "a function")


def counts(name: str, value: Any) -> tuple[float, ...] | dict[str, float]:
    """A positive number for each class: in class order, or by name where a mapping's keys are not those from 0."""
    if not hasattr(value, "items"):
        return _counts_of(name, value, None)
    by_class = dict(value.items())
    if set(by_class) == set(range(len(by_class))) and not any(isinstance(key, bool) for key in by_class):
        return _counts_of(name, [by_class[label] for label in range(len(by_class))], None)
    names = sorted(by_class, key=str)
    return dict(zip(map(str, names), _counts_of(name, [by_class[each] for each in names], names), strict=True))


def _counts_of(name: str, value: Any, classes: Sequence[object] | None) -> tuple[float, ...]:
    try:
        values = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(Message(f"${name} is not a list of numbers; give each class's count of training rows."))
    if (wrong := np.flatnonzero(~((values > 0) & np.isfinite(values)))).size:
        which = escaped(repr(classes[wrong[0]]) if classes else str(wrong[0]))
        text = f"In ${name}, class {which} has {values[wrong[0]]:g}, and each needs a finite count above 0."
        raise ValueError(Message(f"{text} For classes with no training rows, add 1 to every count."))
    return tuple(int(count) if count.is_integer() else count for count in values.tolist())


def class_weights(name: str, value: Any) -> tuple[float, ...] | dict[str, float]:
    """A weight for each class in order, or for some classes by name or number."""
    by_class = {str(key): weight for key, weight in value.items()} if hasattr(value, "items") else None
    listed = value.tolist() if by_class is None and hasattr(value, "tolist") else value
    given = listed if by_class is None else list(by_class.values())
    if not isinstance(given, list | tuple | range) or not given:
        raise not_allowed(name, value, "a weight for each class, or a dict of weights for some classes")
    weights = tuple(number(name, weight, zero=True) for weight in given)
    if by_class is None and not any(weights):
        raise ValueError(Message(f"${name} is 0 for every class; give some of them a weight above 0."))
    return weights if by_class is None else dict(sorted(zip(by_class, weights, strict=True)))


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice most like `word`, whatever its case."""
    by_folded = {choice.casefold(): choice for choice in choices}
    return by_folded[get_close_matches(word.casefold(), by_folded, n=1, cutoff=0)[0]]
