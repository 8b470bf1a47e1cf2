"""Class names as users hold them in Python, and the orders in which training code usually numbers them."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

ClassNames = Sequence[Any] | Mapping[int, Any] | Mapping[str, Any] | np.ndarray


def index_strings(length: int) -> list[str]:
    """The texts "0", "1", "2" and so on, which stand for classes, columns or strata that have no names."""
    return [str(number) for number in range(length)]


def in_class_order(names: ClassNames | None, classes: int) -> Sequence[Any]:
    """A name for each class; without names, the indices. A pandas Series counts by position, as a list does.

    >>> in_class_order({"1": "dog", "0": "cat"}, 2)
    ['cat', 'dog']
    """
    if names is None:
        return range(classes)
    if len(names) != classes:
        raise ValueError(f"There are {len(names)} class names for {classes} classes; give one for each.")
    if not isinstance(names, Mapping):
        return names.tolist() if hasattr(names, "tolist") else list(names)
    by_key = {str(int(key) if isinstance(key, numbers.Integral) else key): name for key, name in names.items()}
    if by_key.keys() != set(index_strings(classes)):
        raise ValueError(
            f"A mapping of class names needs the keys 0 to {classes - 1}, as id2label has. "
            "Or give a list in the order of the classes."
        )
    return [by_key[str(index)] for index in range(classes)]


def natural_key(name: str) -> list[Any]:
    """Runs of digits compare as numbers, so type2 comes before type10."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [(len(part.lstrip("0")), part.lstrip("0")) if odd % 2 else part for odd, part in enumerate(parts)]


_KEYS: dict[str, Callable[[str], Any]] = {
    "as text (10 before 2, as torchvision's ImageFolder does)": str,
    "as numbers (2 before 10)": float,
    "naturally (2 before 10, whatever the case, as timm does)": natural_key,
    "as text, whatever the case": str.casefold,
}


def usual_orders(names: Sequence[str]) -> dict[str, list[int]]:
    """For each way of sorting that gives an order of its own, the positions of the names in that order.

    >>> list(usual_orders(["type2", "type10", "type1"]).values())
    [[2, 1, 0], [2, 0, 1]]
    """
    orders: dict[str, list[int]] = {}
    for way, key in _KEYS.items():
        try:
            keys = list(map(key, names))
        except ValueError:  # The names are not numbers.
            continue
        order = sorted(range(len(names)), key=keys.__getitem__)
        if order not in orders.values():
            orders[way] = order
    return orders
