"""Turn the columns that group a score file's rows into what a rule takes: strata, and examples."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.files.cells import parse_whole_number


def numbered_strata(values: np.ndarray | None, source: Path) -> tuple[Tensor | None, list[str] | None]:
    """Each row's index, and the strata's names in sorted order.

    The numbers 0 to S - 1 stay as they are, with no names. Any other whole numbers, such as years, become names.
    """
    if values is None:
        return None, None
    if values.dtype.kind not in "biufU":
        raise ValueError(f"{source}: strata must be whole numbers or names, not {values.dtype}.")
    distinct, positions = np.unique(values.astype(np.int8) if values.dtype.kind == "b" else values, return_inverse=True)
    names = [str(value) for value in distinct]
    for position, name in enumerate(names):
        if not name.strip() or (values.dtype.kind == "f" and parse_whole_number(name) is None):
            row = np.argmax(positions == position)
            raise ValueError(
                f"{source}: the stratum of row {row} (counted from 0) is {name!r}; give a whole number or a name."
            )
    numbers = [number for name in names if (number := parse_whole_number(name)) is not None]
    if len(numbers) < len(names):
        return torch.from_numpy(positions.astype(np.int64)), names
    ordered = sorted(set(numbers))  # 1 and 1.0 are one stratum, and 2 comes before 10.
    index_of = {number: index for index, number in enumerate(ordered)}
    indices = torch.from_numpy(np.array([index_of[number] for number in numbers], dtype=np.int64)[positions])
    return indices, None if ordered == list(range(len(ordered))) else list(map(str, ordered))


def example_rows(groups: np.ndarray) -> list[Tensor]:
    """Row numbers as matrices, a line for each group. `scores[matrix]` is a batch of examples.

    Groups of one size share a matrix, so that nothing is padded, however unequal they are.

    >>> example_rows(np.array(["b", "a", "c", "a"]))
    [tensor([[0],
            [2]]), tensor([[1, 3]])]
    """
    _, group_of_row, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    by_group, starts = group_of_row.argsort(kind="stable"), sizes.cumsum() - sizes
    return [torch.from_numpy(by_group[starts[sizes == size, None] + np.arange(size)]) for size in np.unique(sizes)]
