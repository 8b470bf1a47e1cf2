"""Take a table of named tuples apart for drawing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def grouped(rows: Iterable[Any], field: str) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for row in rows:
        groups[getattr(row, field)].append(row)
    return groups


def columns(rows: Sequence[Any], *fields: str) -> list[np.ndarray]:
    return [np.array([getattr(row, field) for row in rows]) for field in fields]
