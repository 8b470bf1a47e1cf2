"""Vector scaling, and the sums that fit it."""

import math

from torch import Tensor

from setvalued_torch.kernels import cpu, portable
from setvalued_torch.kernels.arithmetic import IMPOSSIBLE, logits_of, placed_like
from setvalued_torch.kernels.paths import is_for_cpu_loops


def weighted_logits(logits: Tensor, weights: Tensor, biases: Tensor, dim: int) -> Tensor:
    """weights · log softmax(logits) + biases. A label that was impossible stays so, whatever its weight's sign."""
    last = logits.ndim - 1  # the older ONNX exporter mistakes negative dimensions
    logs = logits.movedim(dim % logits.ndim, last).log_softmax(-1)
    weighted = logs * placed_like(weights, logs) + placed_like(biases, logs)
    return weighted.masked_fill(logs <= IMPOSSIBLE, -math.inf).movedim(last, dim % logits.ndim)


def loss_sums(
    scores: Tensor, labels: Tensor, from_logits: bool, temperature: float, vectors: Tensor, with_curvature: bool
) -> Tensor:
    """Sums over the rows, for each class, as float64 on the host. `vectors` are the weights and the biases.

    Line 0 of the result is the loss, divided equally among the classes. Lines 1 and 2 are its derivatives in the
    weight and in the bias. `with_curvature` adds the second derivatives in weight and weight, weight and bias, and
    bias and bias. A row whose true label is impossible is left out.
    """
    path = cpu if is_for_cpu_loops(scores) else portable
    return path.vector_loss_sums(logits_of(scores, from_logits), labels, temperature, vectors, with_curvature)
