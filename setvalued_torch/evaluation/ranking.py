"""Sort each row once, and read off the sets of a rule at many bounds.

Every formulation's set is a prefix of its row's ranking. So a set is known by its size, and it holds the true
label if that label's rank is within the size. A sweep is a matrix of sizes: a row for each example, and a column
for each bound.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.arithmetic import conformity, pointwise_test, probabilities_of, to_units
from setvalued_torch.kernels.blocks import block_indices
from setvalued_torch.kernels.sets import label_ranks


class Ranking:
    """The sorted probabilities of some labelled rows, and where each true label stands among them."""

    def __init__(self, scores: Tensor, labels: Tensor, from_logits: bool) -> None:
        self.labels = labels.numpy()
        self.n_rows, self.n_classes = scores.shape
        self.ranks = np.empty(self.n_rows, dtype=np.int64)
        self._ascending = torch.empty_like(scores)
        self._possible = np.empty(self.n_rows, dtype=np.int64)
        for rows in block_indices(scores):
            self.ranks[rows] = label_ranks(scores[rows], labels[rows]).numpy()
            self._ascending[rows] = probabilities_of(scores[rows], from_logits)
            self._ascending[rows].numpy().sort()
            self._possible[rows] = (scores[rows].numpy() > (-math.inf if from_logits else 0)).sum(1)
        self.confidence = self._ascending[:, -1].numpy()
        self.label_probability = self._ascending.numpy()[np.arange(self.n_rows), -self.ranks]

    def top_k_sizes(self, ks: Sequence[int]) -> np.ndarray:
        return np.broadcast_to(ks, (self.n_rows, len(ks)))

    def threshold_sizes(
        self, thresholds: Sequence[float], floor: np.ndarray | None = None, cap: int | None = None
    ) -> np.ndarray:
        """clamp(#{p ≥ θ}, floor, cap) for each threshold. `floor` is a column."""
        return _count_reaching(self._ascending, thresholds).clip(0 if floor is None else floor, cap)

    def pointwise_sizes(self, errors: Sequence[float], offset: float = 0.0) -> np.ndarray:
        """The sizes under `PointwiseError(error, offset)` for each error."""
        dtype = self._ascending.dtype
        remaining = [max(0.0, float(as_typed(error) - as_typed(offset))) for error in errors]
        levels = [float(pointwise_test(error, 1, dtype).level) for error in remaining]
        sizes = np.empty((self.n_rows, len(errors)), dtype=np.int64)
        for rows in block_indices(self._ascending):
            block = self._ascending[rows]
            sizes[rows] = _count_reaching(conformity(to_units(block).cumsum_(1), block, None, None, None), levels)
        sizes[:, np.equal(remaining, 0)] = self._possible[:, None]  # A probability can underflow to zero.
        return sizes.clip(min=1)

    def misses(self, sizes: np.ndarray) -> np.ndarray:
        return self.ranks[:, None] > sizes

    def class_counts(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=self.n_classes)

    def class_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of each column over the rows of each class, for the classes that have rows."""
        counts = self.class_counts()
        sums = np.stack([np.bincount(self.labels, column, self.n_classes) for column in values.T], axis=1)
        return sums[counts > 0] / counts[counts > 0, None]


def _count_reaching(ascending: Tensor, levels: Sequence[float]) -> np.ndarray:
    wanted = ascending.new_tensor(levels).repeat(len(ascending), 1)
    return ascending.shape[1] - torch.searchsorted(ascending, wanted).numpy()
