"""The commonest recipe, softmax ≥ one number, which needs no compiled loop and so starts at once."""

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import widened
from setvalued_torch.kernels.blocks import Index, block_at
from setvalued_torch.kernels.cpu.masks import filled_mask
from setvalued_torch.kernels.cpu.threads import each_block

FEW_ENTRIES = 2**13  # below this, the number of calls costs more than their work
SHORT_ROW = 32  # shorter rows fill vector registers badly, so the work is better done class by class


def softmax_at_least(logits: Tensor, threshold: float, dim: int) -> Tensor:
    # Softmax turns the whole of an unusable row into NaN, which is not below anything.
    if 0 < logits.numel() < FEW_ENTRIES and (dim == -1 or dim == logits.ndim - 1):
        return torch.from_numpy(~(widened(logits).softmax(-1).numpy() < threshold))

    def fill(block: Tensor, _: slice, sets: np.ndarray) -> None:
        block = widened(block)
        if block.shape[1] < SHORT_ROW or block.stride(1) != 1:
            _class_by_class(block, threshold, sets)
            return
        probabilities = block.softmax(-1).numpy()
        np.greater_equal(probabilities, threshold, out=sets)
        sets[np.isnan(probabilities[:, 0])] = True

    return filled_mask(fill, logits, dim)


def label_softmax(logits: Tensor, labels: Tensor) -> Tensor:
    """Each row's probability of its label."""
    own = np.empty(len(logits), np.float64 if logits.dtype == torch.float64 else np.float32)
    places = labels.numpy()

    def work(index: Index, place: slice) -> None:
        probabilities = widened(block_at(logits, index)).softmax(-1).numpy()
        own[place] = probabilities.take(np.arange(0, probabilities.size, logits.shape[1]) + places[place])

    each_block(work, logits)
    return torch.from_numpy(own)


def _class_by_class(logits: Tensor, threshold: float, sets: np.ndarray) -> None:
    """This softmax rounds otherwise than a row's own, so rows that are too close to call are done again."""
    by_class = logits.T.softmax(0).numpy()
    precision = np.finfo(by_class.dtype)
    doubt = min(abs(threshold), 2) * (len(by_class) + 64) * precision.eps + precision.tiny
    below = by_class < threshold - doubt
    rows = np.flatnonzero((below != (by_class < threshold + doubt)).any(0))
    below[:, rows] = (logits[torch.from_numpy(rows)].softmax(-1).numpy() < threshold).T
    np.logical_not(below, out=sets.T)
