"""What the paper's three families of sets pay in size for each error, on given rows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.evaluation.ranking import Ranking
from setvalued_torch.kernels.arithmetic import at_label, probabilities_of

TOP_K, POINTWISE_ERROR, THRESHOLD = "top-k", "point-wise error", "average size or average error"
_STEPS = 40


class Curve(NamedTuple):
    errors: np.ndarray
    sizes: np.ndarray


def error_size_curves(blocks: Callable[[], Iterable[tuple[Tensor, Tensor]]], from_logits: bool) -> dict[str, Curve]:
    """Two passes over blocks of scores and labels. The top-k curve starts at k = 1."""
    own, classes = [], 0
    for scores, labels in blocks():
        own.append(at_label(probabilities_of(scores.cpu(), from_logits), labels.cpu()))
        classes = scores.shape[1]
    label_probability = torch.cat(own).numpy()
    shares = np.linspace(0, 1, 5 * _STEPS) ** 2  # evenly spaced on the figure's square-root scale
    thresholds = np.unique(np.quantile(label_probability, shares, method="lower")).tolist()
    ks, errors = whole_sizes(classes), np.geomspace(1e-5, 0.99, 2 * _STEPS).tolist()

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


def whole_sizes(classes: int) -> list[int]:
    """Sizes from 1 to the number of classes: all the small ones, and a spread of the large."""
    return np.unique(np.geomspace(1, classes, _STEPS).round().astype(int)).tolist()
