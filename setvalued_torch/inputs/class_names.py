"""Class names as users hold them in Python, put in the order of the classes."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

ClassNames = Sequence[Any] | Mapping[int, Any] | Mapping[str, Any] | np.ndarray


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
    if by_key.keys() != set(map(str, range(classes))):
        raise ValueError(
            f"A mapping of class names needs the keys 0 to {classes - 1}, as id2label has. "
            "Or give a list in the order of the classes."
        )
    return [by_key[str(index)] for index in range(classes)]
