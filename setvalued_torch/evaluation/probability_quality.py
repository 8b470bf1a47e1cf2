"""How well probabilities match outcomes, to judge a temperature by."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.inputs.arguments import whole
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import checked_batch
from setvalued_torch.kernels.arithmetic import at_label, probabilities_of, widened
from setvalued_torch.kernels.blocks import block_indices

BINS = 15


class Reliability(NamedTuple):
    """Sums over the rows in each of some equal bins (a, b] of the best label's probability."""

    rows: np.ndarray
    confidence: np.ndarray
    hits: np.ndarray
    """The rows whose best label is the true one."""

    @property
    def error(self) -> float:
        return float(abs(self.hits - self.confidence).sum() / self.rows.sum())


def binned(confidence: np.ndarray, is_correct: np.ndarray, bins: int = BINS) -> Reliability:
    which = (np.ceil(confidence * bins).astype(int) - 1).clip(0, bins - 1)
    return Reliability(*(np.bincount(which, weights, bins) for weights in (None, confidence, is_correct)))


def reliability_of(blocks: Iterable[tuple[Tensor, Tensor]], bins: int, from_logits: bool) -> Reliability:
    bins = whole("bins", bins, 1)
    sums = np.zeros((3, bins))
    for scores, indices in blocks:
        confidence, is_correct = probabilities_of(scores, from_logits).amax(-1), scores.argmax(-1) == indices
        sums += binned(confidence.cpu().numpy(), is_correct.cpu().numpy(), bins)
    return Reliability(*sums)


def expected_calibration_error(
    logits: Array,
    labels: Array,
    bins: int = BINS,
    *,
    dim: int = -1,
    from_logits: bool = True,
    ignore_index: int = -100,
) -> float:
    """How far the probability of the likeliest label is from how often that label is right. 0 is best.

    The rows are sorted into bins by that probability. The result is the distance between a bin's accuracy and its
    mean probability, averaged over the rows.

    Args:
        logits, labels: The scores, and the true class of each row.
        bins: The number of equal ranges of probability. Each includes its upper end.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.expected_calibration_error([[0.75, 0.25]] * 2, [0, 1], from_logits=False)
        0.25
    """
    return reliability_of(labelled_blocks(logits, labels, dim, from_logits, ignore_index), bins, from_logits).error


def negative_log_likelihood(
    logits: Array, labels: Array, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100
) -> float:
    """The mean of −log(probability of the true label), in nats. It is infinite if a true label has probability 0.

    Args:
        logits, labels: The scores, and the true class of each row.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> round(sv.negative_log_likelihood([[0.0, 0.0]], [1]), 4)
        0.6931
    """
    total, rows = 0.0, 0
    for scores, indices in labelled_blocks(logits, labels, dim, from_logits, ignore_index):
        own = at_label(scores.log_softmax(-1), indices) if from_logits else at_label(scores, indices).log()
        total -= float(own.cpu().double().sum())
        rows += len(scores)
    return total / rows


def labelled_blocks(
    logits: Array, labels: Array, dim: int, from_logits: bool, ignore_index: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The checked rows that count, as matrices of scores with their labels."""
    batch = checked_batch(logits, labels, dim=dim, from_logits=from_logits, ignore_index=ignore_index)
    if batch.beside.labels is None or batch.size == 0:
        raise ValueError("There are no labelled rows; give at least one whose label is not ignore_index.")
    for index in block_indices(batch.rows):
        scores, beside = batch.block(index)
        yield widened(scores), beside.labels
