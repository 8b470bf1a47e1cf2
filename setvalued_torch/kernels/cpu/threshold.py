"""The commonest recipe: softmax ≥ one number. It needs no compiled loop, so it does not wait for Numba to load.

Softmax turns the whole of an unusable row into NaN, which is not below anything, so such a row comes out full.
"""

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import widened
from setvalued_torch.kernels.blocks import Index, block_at
from setvalued_torch.kernels.cpu.buffers import filled_mask, softmax_of
from setvalued_torch.kernels.cpu.threads import each_block

FEW_ENTRIES = 2**15  # on fewer scores, a call spends more time in Python than on the scores
SHORT_ROW = 32  # shorter rows fill vector registers badly, so the work is better done class by class


def softmax_at_least(logits: Tensor, threshold: float, dim: int) -> Tensor:
    if logits.numel() < FEW_ENTRIES:
        if dim == -1:
            return torch.from_numpy(~(widened(logits).softmax(-1).numpy() < threshold))
        below = widened(logits).transpose(dim, -1).softmax(-1).numpy() < threshold
        return torch.from_numpy(np.logical_not(below.swapaxes(dim, -1), order="C"))

    def fill(block: Tensor, _: slice, sets: np.ndarray) -> None:
        is_by_class = sets.shape[1] < SHORT_ROW or block.stride(1) != 1
        (_class_by_class if is_by_class else _row_by_row)(block, threshold, sets)

    return filled_mask(fill, logits, dim)


def label_softmax(logits: Tensor, labels: Tensor) -> Tensor:
    """Each row's probability of its label."""
    places = labels.numpy()
    own = np.empty(len(places), np.float64 if logits.dtype == torch.float64 else np.float32)

    def work(index: Index, rows: slice) -> None:
        probabilities = softmax_of(block_at(logits, index))
        own[rows] = probabilities.take(np.arange(0, probabilities.size, probabilities.shape[1]) + places[rows])

    each_block(work, logits)
    return torch.from_numpy(own)


def _row_by_row(logits: Tensor, threshold: float, sets: np.ndarray) -> None:
    probabilities = softmax_of(logits)
    np.greater_equal(probabilities, threshold, out=sets)
    sets[np.isnan(probabilities[:, 0])] = True


def _class_by_class(logits: Tensor, threshold: float, sets: np.ndarray) -> None:
    """A softmax over the first dimension rounds differently, so rows too close to the threshold are done again."""
    rows_first = widened(logits).numpy()
    by_class = torch.from_numpy(np.ascontiguousarray(rows_first.T)).softmax(0).numpy()
    precision = np.finfo(by_class.dtype)
    doubt = min(abs(threshold), 2) * (len(by_class) + 64) * precision.eps + precision.tiny
    below, perhaps_below = by_class < threshold - doubt, by_class < threshold + doubt
    if len(rows := np.not_equal(below, perhaps_below, out=perhaps_below).any(0).nonzero()[0]):
        below[:, rows] = (torch.from_numpy(rows_first[rows]).softmax(-1).numpy() < threshold).T
    np.logical_not(below, out=sets.T)
