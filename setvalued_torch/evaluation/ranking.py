"""Sort each row once, and read off the sets of a rule at many bounds.

Each of the paper's rules takes a row's labels in order of probability. So a set is known by its size, and it holds
the true label if that label's rank is within the size. The sets at many bounds are then a matrix of sizes, with a
row for each example and a column for each bound.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.evaluation.outcomes import GroupTotals, totals_by
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.arithmetic import at_label, conformity, pointwise_test, probabilities_of, to_units
from setvalued_torch.kernels.blocks import block_indices
from setvalued_torch.kernels.sets import label_ranks

TOP_K, POINTWISE_ERROR, THRESHOLD = "top-k", "point-wise error", "average size or average error"
_STEPS = 40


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
        """How many labels reach each threshold, but at least `floor` (one for each row) and at most `cap`."""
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
        # An error of 0 needs every possible label, including those whose probability has underflowed to zero.
        sizes[:, np.equal(remaining, 0)] = self._possible[:, None]
        return sizes.clip(min=1)

    def misses(self, sizes: np.ndarray) -> np.ndarray:
        return self.ranks[:, None] > sizes

    def class_counts(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=self.n_classes)

    def by_class(self, sizes: np.ndarray) -> GroupTotals:
        """The totals of each class that has rows, with a column for each column of `sizes`."""
        labels, hits = torch.from_numpy(self.labels), torch.from_numpy(~self.misses(sizes))
        return totals_by(labels, self.n_classes, hits, labels.new_tensor(sizes)).without_empty()


class Curve(NamedTuple):
    errors: np.ndarray
    sizes: np.ndarray


def error_size_curves(blocks: Callable[[], Iterable[tuple[Tensor, Tensor]]], from_logits: bool) -> dict[str, Curve]:
    """The error and mean size that each of the paper's three families of sets reaches as its bound varies.

    `blocks` yields scores with their labels, and is called twice. The top-k curve starts at k = 1.
    """
    own, classes = [], 0
    for scores, labels in blocks():
        own.append(at_label(probabilities_of(scores.cpu(), from_logits), labels.cpu()))
        classes = scores.shape[1]
    label_probability = torch.cat(own).numpy()
    shares = np.linspace(0, 1, 5 * _STEPS) ** 2  # evenly spaced on the figure's square-root scale
    thresholds = np.unique(np.quantile(label_probability, shares, method="lower")).tolist()
    ks, errors = log_spaced_sizes(classes), np.geomspace(1e-5, 0.99, 2 * _STEPS).tolist()

    sums: dict[str, np.ndarray] = {}
    for scores, labels in blocks():
        ranking = Ranking(scores.cpu(), labels.cpu(), from_logits)
        families = {
            TOP_K: ranking.top_k_sizes(ks),
            POINTWISE_ERROR: ranking.pointwise_sizes(errors),
            THRESHOLD: ranking.threshold_sizes(thresholds),
        }
        for name, sizes in families.items():
            sums[name] = sums.get(name, 0) + np.stack([ranking.misses(sizes).sum(0), sizes.sum(0)])
    return {name: Curve(*totals / len(label_probability)) for name, totals in sums.items()}


def log_spaced_sizes(classes: int) -> list[int]:
    """Sizes from 1 to the number of classes: all the small ones, and a spread of the large."""
    return np.unique(np.geomspace(1, classes, _STEPS).round().astype(int)).tolist()


def _count_reaching(ascending: Tensor, levels: Sequence[float]) -> np.ndarray:
    wanted = ascending.new_tensor(levels).repeat(len(ascending), 1)
    return ascending.shape[1] - torch.searchsorted(ascending, wanted).numpy()
