"""How well probabilities match outcomes, to judge a temperature by."""

from collections.abc import Iterator

import torch
from torch import Tensor

from setvalued_torch.checks.arguments import whole
from setvalued_torch.checks.inputs import Array, checked_batch
from setvalued_torch.kernels.arithmetic import at_label, probabilities_of, widened
from setvalued_torch.kernels.blocks import block_indices


def expected_calibration_error(
    logits: Array,
    labels: Array,
    bins: int = 15,
    *,
    dim: int = -1,
    from_logits: bool = True,
    ignore_index: int = -100,
) -> float:
    """The mean over rows of |accuracy − confidence|, within equal bins (a, b] of the best label's probability.

    >>> expected_calibration_error([[0.75, 0.25]] * 2, [0, 1], from_logits=False)
    0.25
    """
    gaps, rows = torch.zeros(whole("bins", bins, 1), dtype=torch.float64), 0
    for scores, indices in _labelled_blocks(logits, labels, dim, from_logits, ignore_index):
        confidence = probabilities_of(scores, from_logits).amax(-1).cpu()
        correct = (scores.argmax(-1) == indices).cpu()
        which = ((confidence * bins).ceil().long() - 1).clamp(0, bins - 1)
        gaps.index_add_(0, which, correct.double() - confidence)
        rows += len(scores)
    return float(gaps.abs().sum()) / rows


def negative_log_likelihood(
    logits: Array, labels: Array, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100
) -> float:
    """The mean of −log p(true label), in nats. It is infinite if a true label has probability 0.

    >>> round(negative_log_likelihood([[0.0, 0.0]], [1]), 4)
    0.6931
    """
    total, rows = 0.0, 0
    for scores, indices in _labelled_blocks(logits, labels, dim, from_logits, ignore_index):
        own = at_label(scores.log_softmax(-1), indices) if from_logits else at_label(scores, indices).log()
        total -= float(own.cpu().double().sum())
        rows += len(scores)
    return total / rows


def _labelled_blocks(
    logits: Array, labels: Array, dim: int, from_logits: bool, ignore_index: int
) -> Iterator[tuple[Tensor, Tensor]]:
    batch = checked_batch(logits, labels, dim=dim, from_logits=from_logits, ignore_index=ignore_index)
    if batch.labels is None or batch.size == 0:
        raise ValueError("There are no labelled rows; give at least one whose label is not ignore_index.")
    for index in block_indices(batch.rows):
        scores, indices, _ = batch.block(index)
        assert indices is not None
        yield widened(scores), indices
