"""The sums that fit vector scaling, from tensor operations."""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import IMPOSSIBLE, at_label, widened

CACHED_ENTRIES = 2**17  # with its temporaries, such a piece stays in the cores' own caches
SHORT_ROW = 16  # fewer classes than this do not fill a vector register


def vector_loss_sums(
    logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool
) -> Tensor:
    rows = max(1, CACHED_ENTRIES // logits.shape[1]) if logits.is_cpu else len(logits)
    pieces = zip(logits.split(rows), labels.split(rows), strict=True)
    sums = [_piece_sums(widened(each), own, temperature, vectors, with_curvature) for each, own in pieces]
    return torch.stack(sums).cpu().sum(0, dtype=torch.float64)


def _piece_sums(logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool) -> Tensor:
    if has_impossible := bool(logits.amin() <= IMPOSSIBLE):
        is_counted = at_label(logits, labels).squeeze(-1) > IMPOSSIBLE
        logits, labels = logits[is_counted], labels[is_counted]
    classes, rows = (0, 1) if logits.shape[1] < SHORT_ROW else (1, 0)  # the two dimensions from here on
    logits, places = logits.movedim(1, classes).contiguous(), labels.unsqueeze(classes)
    weights, biases = vectors.to(logits).unsqueeze(1 + rows)
    logs = (logits / temperature).log_softmax(classes)
    weighted = torch.addcmul(biases, logs, weights)
    if has_impossible:
        impossible = logits <= IMPOSSIBLE
        logs, weighted = logs.masked_fill_(impossible, 0), weighted.masked_fill_(impossible, -math.inf)
    own = weighted.log_softmax(classes).gather(classes, places).flatten()
    probabilities, curvature = weighted.softmax(classes), []
    if with_curvature:
        spread = torch.addcmul(probabilities, probabilities, probabilities, value=-1)
        curvature = [spread.sum(rows), spread.mul_(logs).sum(rows), spread.mul_(logs).sum(rows)][::-1]
    residuals = probabilities.scatter_add_(classes, places, logs.new_full(places.shape, -1))
    slope_in_bias = residuals.sum(rows)
    loss = (-own.sum() / len(slope_in_bias)).expand_as(slope_in_bias)
    return torch.stack([loss, residuals.mul_(logs).sum(rows), slope_in_bias, *curvature])
