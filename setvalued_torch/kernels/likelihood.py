"""Temperature scaling, and the sums that fit it."""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import at_label, beside, widened

IMPOSSIBLE = -1e30  # a logit this low is a mask, such as -inf or finfo.min
LOWEST = -80  # a floor under exponents: lower ones weigh nothing, and underflow is slow
CACHED_ENTRIES = 2**18  # with its two temporaries, such a piece stays in the cores' own caches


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
    pieces = logits.split(max(1, CACHED_ENTRIES // logits.shape[1])) if logits.is_cpu else [logits]
    best, total, first, second = torch.cat([_weighted_sums(piece, inverse_temperature) for piece in pieces], 1)
    first = first.where(first < 2 * logits.shape[1] * LOWEST * math.exp(LOWEST), 0)  # more than the floor adds up to
    own, mean = at_label(logits, labels).squeeze(-1), first / total
    by_row = torch.stack([best - own, -mean, second / total - mean * mean, torch.ones_like(mean)])
    sums = by_row.where(own > IMPOSSIBLE, 0).cpu().double().sum(-1)
    return sums / sums.new_tensor([1, inverse_temperature, inverse_temperature**2, 1])


def _weighted_sums(logits: Tensor, inverse_temperature: float) -> Tensor:
    """Each row's best logit, and its sums of eˣ, x·eˣ and x²·eˣ over the tempered gaps x."""
    best = logits.amax(-1)
    gaps = (logits - best.unsqueeze(-1)).mul_(inverse_temperature).clamp_(min=LOWEST)
    weights = gaps.exp()
    return torch.stack([best, weights.sum(-1), weights.mul_(gaps).sum(-1), weights.mul_(gaps).sum(-1)])
