"""What the fits of rules and scalings need to know of a matrix of rows, from tensor operations."""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import (
    IMPOSSIBLE,
    LOWEST,
    UNITS_IN_ONE,
    at_label,
    probabilities_of,
    to_units,
    widened,
)
from setvalued_torch.kernels.blocks import by_blocks
from setvalued_torch.kernels.portable.ranking import compared, top
from setvalued_torch.kernels.portable.sets import block_difficulty, conformity_of, floor_of
from setvalued_torch.kernels.recipe import Recipe

# The scalings' sums work on pieces of so many entries, which stay in a core's cache with their temporaries.
TEMPERATURE_ENTRIES = 2**18
VECTOR_ENTRIES = 2**17
SHORT_ROW = 16  # fewer classes than this do not fill a vector register


def fitted_conformity(probabilities: Tensor, recipe: Recipe) -> Tensor:
    """Every label's conformity, with NaN throughout a row that has no softmax, for the fit to refuse."""
    values = conformity_of(probabilities, recipe)
    return values if values is probabilities else values.masked_fill_(probabilities[:, :1].isnan(), math.nan)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    return by_blocks(lambda block, own: [_block_conformity(block, own, recipe)], scores, labels)[0]


def _block_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    scores = widened(scores)
    probabilities = probabilities_of(scores, recipe.from_logits)
    own = at_label(fitted_conformity(probabilities, recipe), labels)
    if recipe.max_size is not None:
        own = own.where(at_label(top(scores, recipe.max_size), labels), -math.inf)
    if (floor := floor_of(scores, probabilities, recipe)) is not None:
        own = own.masked_fill(at_label(floor, labels), math.inf)
    return own.squeeze(-1)


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    tails, probabilities, ranks = by_blocks(lambda block, own: _block_standing(block, own, recipe), scores, labels)
    return tails, probabilities, ranks


def _block_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    scores = widened(scores)
    probabilities, own = probabilities_of(scores, recipe.from_logits), at_label(scores, labels)
    earlier = torch.arange(scores.shape[-1], device=scores.device) < labels.unsqueeze(-1)
    above = compared(torch.gt, scores, own) | (compared(torch.eq, scores, own) & earlier)
    units = to_units(probabilities)
    total = UNITS_IN_ONE if recipe.total_is_one else units.sum(-1)
    return total - units.mul_(above).sum(-1), at_label(probabilities, labels).squeeze(-1), above.sum(-1) + 1


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    scores = widened(scores)
    probabilities = probabilities_of(scores, recipe.from_logits)
    values = fitted_conformity(probabilities, recipe)
    if recipe.max_size is not None:
        values = values.where(top(scores, recipe.max_size), -1)
    if (floor := floor_of(scores, probabilities, recipe)) is None:
        return values, 0
    return values.masked_fill(floor, -1), int(floor.count_nonzero())


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    return by_blocks(lambda block: [block_difficulty(block, from_logits)], scores)[0]


def are_unsure(scores: Tensor, from_logits: bool, level: float | Tensor) -> Tensor:
    return -row_difficulty(scores, from_logits) <= level


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    """The entries from `low` to `high`, flat, and a count of those above."""
    reaching = values[values >= low]
    within = reaching[reaching <= high]
    return within, len(reaching) - len(within)


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    logits = widened(logits).contiguous()  # Other strides would be summed in another order.
    pieces = logits.split(max(1, TEMPERATURE_ENTRIES // logits.shape[1])) if logits.is_cpu else [logits]
    best, total, first, second = torch.cat([_weighted_sums(piece, inverse_temperature) for piece in pieces], 1)
    # A sum this close to 0 may come from clamping the exponents alone, so it counts as 0.
    first = first.where(first < 2 * logits.shape[1] * LOWEST * math.exp(LOWEST), 0)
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


def vector_loss_sums(
    logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool
) -> Tensor:
    rows = max(1, VECTOR_ENTRIES // logits.shape[1]) if logits.is_cpu else len(logits)
    pieces = zip(logits.split(rows), labels.split(rows), strict=True)
    sums = [_piece_sums(widened(each), own, temperature, vectors, with_curvature) for each, own in pieces]
    return torch.stack(sums).cpu().sum(0, dtype=torch.float64)


def _piece_sums(logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool) -> Tensor:
    if has_impossible := bool(logits.amin() <= IMPOSSIBLE):
        is_counted = at_label(logits, labels).squeeze(-1) > IMPOSSIBLE
        logits, labels = logits[is_counted], labels[is_counted]
    classes, rows = (0, 1) if logits.shape[1] < SHORT_ROW else (1, 0)  # short rows are transposed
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
