"""Temperature scaling, and the sums that fit it."""

from torch import Tensor

from setvalued_torch.kernels.arithmetic import logits_of, placed_like, widened
from setvalued_torch.kernels.paths import path_for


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


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    """Sums over rows of the true label's gap to the best logit, of the gap's mean and variance at T, and of 1.

    In 1/T, the negative log-likelihood's slope is the true gap less the mean, and its curvature is the variance.
    A label of probability zero has it at every T, so its row is left out.
    """
    return path_for(logits).gap_moments(logits, labels, inverse_temperature)
