"""Temperature scaling, and the derivatives of the likelihood that fit it."""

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


def likelihood_derivatives(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    """The summed negative log-likelihood's slope and curvature in 1/T, and the count of rows behind them.

    Under the tempered probabilities, a row's slope is the mean of its logits' lead over the true label's,
    and its curvature is the variance. A label of probability zero has it at every T, so its row is left out.
    """
    own = at_label(logits, labels)
    lead = (logits - own).clamp_(min=IMPOSSIBLE)
    weighted = (lead * inverse_temperature).softmax(-1).mul_(lead)
    mean = weighted.sum(-1)
    variance = weighted.mul_(lead).sum(-1) - mean * mean
    by_row = torch.stack([mean, variance, torch.ones_like(mean)])
    return by_row.where(own.T > IMPOSSIBLE, 0).cpu().double().sum(-1)
