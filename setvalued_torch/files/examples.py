"""A score file's groups of rows as the examples that `unit="example"` takes."""

import numpy as np
import torch
from torch import Tensor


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
