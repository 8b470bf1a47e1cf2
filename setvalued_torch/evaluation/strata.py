"""Strata as users give them, numbers or names for each row or each example, turned into a number for each row."""

import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.classes import Classes

MOST_NUMBERED = 2**20  # A result has an entry for every number up to the highest, so a huge one would fill memory.


def numbered_strata(
    strata: Array, counted: Tensor, known: Sequence[str] | range | None = None
) -> tuple[Tensor, Sequence[str] | range]:
    """The stratum number of each row that is `counted`, and the name of each stratum.

    Numbers are kept as they are. A name gets its index in `known`, or, without that, among the sorted names.
    """
    values, counts = _as_array(strata), counted.cpu().numpy()
    if values.shape == counts.shape:
        values, rows_each = values[counts], None
    elif counts.ndim > 1 and values.shape == counts.shape[:1]:
        rows_each = counts.sum(tuple(range(1, counts.ndim)))
        values, rows_each = values[rows_each > 0], rows_each[rows_each > 0]
    else:
        by_example = f", or {counts.shape[:1]} for one stratum an example" * (counts.ndim > 1)
        raise ValueError(f"The strata came in shape {values.shape}; give the labels' shape {counts.shape}{by_example}.")
    values = _of_one_kind(values)
    indices, names = _by_name(values, known) if values.dtype.kind == "U" else _by_number(values, known)
    return torch.from_numpy(indices if rows_each is None else indices.repeat(rows_each)), names


def _as_array(strata: Array) -> np.ndarray:
    if isinstance(strata, Tensor):
        return (strata.detach().cpu().double() if strata.is_floating_point() else strata.cpu()).numpy()
    # As objects, since NumPy would turn a NaN among a list's names into the name "nan".
    return np.asarray(strata, dtype=object if isinstance(strata, Sequence) else None)


def _of_one_kind(values: np.ndarray) -> np.ndarray:
    """The values as an array of strings or of numbers. A mixture of the two is refused."""
    if values.dtype.kind in "biufU":
        return values
    items = [item.item() if isinstance(item, Tensor | np.generic) and item.ndim == 0 else item for item in values]
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    kind = str if any(isinstance(item, str) for item in items) else numbers.Real
    for item in items:
        if not isinstance(item, kind):
            raise ValueError(f"The strata include {item!r}; give every row a name, or every row a whole number.")
    return np.array(items, dtype=str if kind is str else np.float64)


def _by_name(values: np.ndarray, known: Sequence[str] | range | None) -> tuple[np.ndarray, Sequence[str] | range]:
    distinct, indices = np.unique(values, return_inverse=True)
    names = distinct.tolist()
    if known is None:
        return indices, names
    places = list(map(Classes(known).index, names))
    if None in places:
        raise ValueError(
            f"The stratum {names[places.index(None)]!r} is not in stratum_names; list every stratum there."
        )
    return np.array(places, dtype=np.int64)[indices], known


def _by_number(values: np.ndarray, known: Sequence[str] | range | None) -> tuple[np.ndarray, Sequence[str] | range]:
    count = MOST_NUMBERED if known is None else len(known)
    values = values.astype(np.float64, copy=False)
    if (wrong := ~((values >= 0) & (values < count) & (values == values.round()))).any():
        raise ValueError(
            f"Stratum {values[wrong][0]:.15g} is not a whole number from 0 to {count - 1:,}. "
            "Number the strata from 0, or give their names as strings."
        )
    indices = values.astype(np.int64)
    return indices, range(indices.max(initial=-1) + 1) if known is None else known
