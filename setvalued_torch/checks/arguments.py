"""Checks of the numbers and options that configure a rule."""

import math
import numbers
from fractions import Fraction

import numpy as np
from torch import Tensor


def as_typed(value: float) -> Fraction:
    """The decimal that the user wrote, so that 100 · 0.55 is 55 and not a hair more."""
    return Fraction(repr(value))


def number(name: str, value: object, *, zero: bool = False, below: float = math.inf) -> float:
    """`value` as a positive float under `below`. It may also be 0 if `zero` says so."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.detach().cpu().numpy()[()]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # Through its digits, a float32 0.1 stays 0.1.
        result = float(str(value)) if isinstance(value, np.floating) else float(value)
        if 0 < result < below or (zero and result == 0):
            return result
    lower = "at least 0" if zero else "above 0"
    upper = "finite" if below == math.inf else f"below {below:g}"
    hint = " (a share, such as 0.05 for 5 %)" if below == 1 else ""
    raise ValueError(f"{name}={value!r} is not allowed; give a number that is {lower} and {upper}{hint}.")


def whole(name: str, value: object, least: int | None = None) -> int:
    """`value` as an int that is at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and (least is None or int(value) >= least):
        return int(value)
    bound = "" if least is None else f" that is at least {least}"
    raise ValueError(f"{name}={value!r} is not allowed; give a whole number{bound}.")


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name}={value!r} is not allowed; give True or False.")


def floor_and_cap(
    min_size: int, max_size: int | None, max_pointwise_error: float | None
) -> tuple[int, int | None, float | None]:
    """The point-wise bounds of a hybrid rule, checked against each other."""
    if max_size is not None and max_pointwise_error is not None:
        raise ValueError(
            "max_size and max_pointwise_error can contradict each other on an ambiguous row; give only one."
        )
    min_size = whole("min_size", min_size, 0)
    if max_size is not None:
        max_size = whole("max_size", max_size, 1)
        if min_size > max_size:
            raise ValueError(f"min_size={min_size} exceeds max_size={max_size}; lower one or raise the other.")
    if max_pointwise_error is not None:
        max_pointwise_error = number("max_pointwise_error", max_pointwise_error, zero=True, below=1)
    return min_size, max_size, max_pointwise_error
