"""The mask of a whole call, filled block by block."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index, block_at
from setvalued_torch.kernels.cpu.threads import each_block, is_one_block

Fill = Callable[[Tensor, slice, np.ndarray], None]
"""Takes a matrix of scores, its place among all rows, and the matrix to write its sets to. Strides may be any."""


def filled_mask(fill: Fill, scores: Tensor, dim: int, threaded: bool = True) -> Tensor:
    shape = scores.shape
    if 0 in shape:
        return scores.new_empty(shape, dtype=torch.bool)
    sets = np.empty(shape, bool)
    if len(shape) == 2 and dim in (1, -1) and (shape[0] == 1 or is_one_block(scores)):
        fill(scores, slice(0, shape[0]), sets)
        return torch.from_numpy(sets)
    rows, row_sets = scores.movedim(dim, -1), np.moveaxis(sets, dim, -1)

    def work(index: Index, place: slice) -> None:
        target = row_sets[index]
        matrix = target.reshape(-1, target.shape[-1])
        fill(block_at(rows, index), place, matrix)
        if not np.may_share_memory(matrix, target):
            target[...] = matrix.reshape(target.shape)

    each_block(work, rows, threaded)
    return torch.from_numpy(sets)
