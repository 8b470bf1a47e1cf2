"""The orders in which training code usually numbers classes, given their names."""

import re
from collections.abc import Callable, Sequence
from typing import Any


def _natural(name: str) -> list[Any]:
    """Runs of digits compare as numbers, so type2 comes before type10."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [(len(part.lstrip("0")), part.lstrip("0")) if odd % 2 else part for odd, part in enumerate(parts)]


_KEYS: dict[str, Callable[[str], Any]] = {
    "as text (10 before 2, as torchvision's ImageFolder does)": str,
    "as numbers (2 before 10)": float,
    "naturally (2 before 10, whatever the case, as timm does)": _natural,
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
