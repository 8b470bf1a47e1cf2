"""Temperature and vector scaling, and the sums that fit them."""

import math

from torch import Tensor

from setvalued_torch.kernels import cpu, portable
from setvalued_torch.kernels.arithmetic import IMPOSSIBLE, logits_of, placed_like, widened
from setvalued_torch.kernels.paths import is_for_cpu_loops, path_for

WORTH_LOOPS = 2**23  # scores in a whole fit


def tempered_logits(scores: Tensor, temperature: float | Tensor, from_logits: bool) -> Tensor:
    logits = logits_of(scores, from_logits)
    return logits / placed_like(temperature, logits)


def tempered_scores(scores: Tensor, temperature: float | Tensor, from_logits: bool, dim: int) -> Tensor:
    """Logits for logits and probabilities for probabilities. A temperature of 1 changes no bit."""
    if not isinstance(temperature, Tensor) and temperature == 1:
        return scores
    logits = tempered_logits(scores, temperature, from_logits)
    if from_logits:
        return logits
    tempered = logits.movedim(dim, -1).softmax(-1).movedim(-1, dim)
    return tempered.where(temperature != 1, widened(scores)) if isinstance(temperature, Tensor) else tempered


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float, all_scores: int) -> Tensor:
    """Sums over rows of the true label's gap to the best logit, of the gap's mean and variance at T, and of 1.

    In 1/T, the negative log-likelihood's slope is the true gap less the mean, and its curvature is the variance.
    A label of probability zero has it at every T, so its row is left out. `all_scores` counts those of the whole fit.
    """
    path = portable if _spares_loops(logits, all_scores) else path_for(logits)
    return path.gap_moments(logits, labels, inverse_temperature)


def weighted_logits(logits: Tensor, weights: Tensor, biases: Tensor, dim: int) -> Tensor:
    """weights · log softmax(logits) + biases. A label that was impossible stays so, whatever its weight's sign."""
    last = logits.ndim - 1  # the older ONNX exporter mistakes negative dimensions
    logs = logits.movedim(dim % logits.ndim, last).log_softmax(-1)
    weighted = logs * placed_like(weights, logs) + placed_like(biases, logs)
    return weighted.masked_fill(logs <= IMPOSSIBLE, -math.inf).movedim(last, dim % logits.ndim)


def loss_sums(
    logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool, all_scores: int
) -> Tensor:
    """Sums over the rows, for each class, as float64 on the host. `vectors` are the weights and the biases.

    Line 0 of the result is the loss, divided equally among the classes. Lines 1 and 2 are its derivatives in the
    weight and in the bias. `with_curvature` adds the second derivatives in weight and weight, weight and bias, and
    bias and bias. A row whose true label is impossible is left out.
    """
    path = cpu if is_for_cpu_loops(logits) and not _spares_loops(logits, all_scores) else portable
    return path.vector_loss_sums(logits, labels, temperature, vectors, with_curvature)


def _spares_loops(logits: Tensor, all_scores: int) -> bool:
    """These loops round in their own way. So the size of the fit decides, and not its batches or what ran before."""
    return all_scores < WORTH_LOOPS and is_for_cpu_loops(logits)
