"""Temperature scaling, and the sums that fit it."""

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import at_label, beside, widened

IMPOSSIBLE = -1e30  # a logit this low is a mask, such as -inf or finfo.min


def logits_of(scores: Tensor, from_logits: bool) -> Tensor:
    return widened(scores) if from_logits else widened(scores).log()


def tempered_logits(scores: Tensor, temperature: float | Tensor, from_logits: bool) -> Tensor:
    logits = logits_of(scores, from_logits)
    return logits / beside(temperature, logits)


def tempered_scores(scores: Tensor, temperature: float | Tensor, from_logits: bool, dim: int) -> Tensor:
    """Logits for logits and probabilities for probabilities. A temperature of 1 changes no bit."""
    if not isinstance(temperature, Tensor) and temperature == 1:
        return scores
    logits = tempered_logits(scores, temperature, from_logits)
    if from_logits:
        return logits
    tempered = logits.movedim(dim, -1).softmax(-1).movedim(-1, dim)
    return tempered.where(temperature != 1, widened(scores)) if isinstance(temperature, Tensor) else tempered


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    """Sums over rows of the true label's gap to the best logit, of the gap's mean and variance at T, and of 1.

    In 1/T, the negative log-likelihood's slope is the true gap less the mean, and its curvature is the variance.
    A label of probability zero has it at every T, so its row is left out.
    """
    best, own = logits.amax(-1, keepdim=True), at_label(logits, labels)
    tempered = (logits - best).clamp_(min=IMPOSSIBLE).mul_(inverse_temperature)
    weighted = tempered.softmax(-1).mul_(tempered)
    mean = weighted.sum(-1)
    variance = weighted.mul_(tempered).sum(-1) - mean * mean
    by_row = torch.stack([(best - own).squeeze(-1), -mean, variance, torch.ones_like(mean)])
    sums = by_row.where(own.T > IMPOSSIBLE, 0).cpu().double().sum(-1)
    return sums / sums.new_tensor([1, inverse_temperature, inverse_temperature**2, 1])
