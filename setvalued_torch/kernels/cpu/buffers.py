"""The arrays that a call writes to: its mask, and each block's contiguous copy and softmax.

NumPy allocates them, because the next block then reuses the same memory. Torch's aligned allocations would often be
fetched from the operating system afresh.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels import blocks
from setvalued_torch.kernels.arithmetic import WORKING_TYPES
from setvalued_torch.kernels.blocks import Index, block_at
from setvalued_torch.kernels.cpu.threads import each_block

Fill = Callable[[Tensor, slice, np.ndarray], None]
"""Takes a matrix of scores, its place among all rows, and the matrix to write its sets to. Strides may be any."""


def filled_mask(fill: Fill, scores: Tensor, dim: int, threaded: bool = True) -> Tensor:
    """A mask in the shape of `scores`, written by calling `fill` on each block of rows."""
    sets = np.empty(scores.shape, bool)
    classes = sets.shape[dim]
    count = sets.size // classes
    if (dim + 1) % sets.ndim == 0 and 0 < count <= blocks.CPU_BLOCK_ROWS and sets.size <= blocks.CPU_BLOCK_ENTRIES:
        # One block, with the classes last. On a few rows, cutting blocks would take as long as the work itself.
        if sets.ndim == 2:
            fill(scores, slice(0, count), sets)
        else:
            fill(scores.reshape(count, classes), slice(0, count), sets.reshape(count, classes))
        return torch.from_numpy(sets)

    order = [*range(sets.ndim)]
    order.append(order.pop(dim))
    rows, row_sets = scores.permute(order), sets.transpose(order)

    def work(index: Index, place: slice) -> None:
        target = row_sets[index]
        matrix = target.reshape(-1, classes)
        fill(block_at(rows, index), place, matrix)
        if not np.may_share_memory(matrix, target):
            target[...] = matrix.reshape(target.shape)

    each_block(work, rows, threaded)
    return torch.from_numpy(sets)


def packed(scores: Tensor) -> Tensor:
    """The scores, contiguous and in float32 or float64. They are copied only if they are not so already."""
    if scores.dtype in WORKING_TYPES and scores.is_contiguous():
        return scores
    return torch.from_numpy(_empty_like(scores)).copy_(scores)


def softmax_of(logits: Tensor) -> np.ndarray:
    probabilities = _empty_like(logits)
    torch.softmax(packed(logits), -1, out=torch.from_numpy(probabilities))
    return probabilities


def _empty_like(scores: Tensor) -> np.ndarray:
    return np.empty(scores.shape, np.float64 if scores.dtype == torch.float64 else np.float32)
