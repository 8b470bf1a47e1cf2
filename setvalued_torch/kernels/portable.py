"""The portable path: tensor operations of static shape, none of which waits for the device.

Classes are on the last dimension. `cpu.py` has the same functions, with the same results.
"""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import (
    UNITS_IN_ONE,
    MassTest,
    at_label,
    beside,
    conformity,
    to_units,
)


def empty_mask(scores: Tensor) -> Tensor:
    return scores.new_empty(scores.shape, dtype=torch.bool)


def write(destination: Tensor, block: Tensor) -> None:
    destination.copy_(block.view(destination.shape))


def at_least(values: Tensor, threshold: float | Tensor) -> Tensor:
    return values >= beside(threshold, values)


def softmax_at_least(logits: Tensor, threshold: float | Tensor) -> Tensor:
    """The whole of the commonest recipe, a bare threshold, with unusable rows filled."""
    return fill_unusable_rows(at_least(logits.softmax(-1), threshold), logits, None)


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    """The entries from `low` to `high`, flat, and a count of those above. This waits, so it is for fitting only."""
    reaching = values[values >= low]
    within = reaching[reaching <= high]
    return within, len(reaching) - len(within)


def fill_unusable_rows(sets: Tensor, scores: Tensor, softmax: Tensor | None) -> Tensor:
    """Give the full set to rows with NaN, with +inf, or with nothing but -inf."""
    # The sum is there because not every runtime carries NaN through a maximum or a softmax.
    return sets | (scores.amax(-1, keepdim=True).isinf() | scores.sum(-1, keepdim=True).isnan())


def top(scores: Tensor, size: int) -> Tensor:
    """The `size` best labels of each row, the lower index first among equals."""
    best = _best(scores, size).values
    return _first_ranks(scores, best, best[..., -1:], size)


def mass_prefix(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The labels that pass `test`, whose level is one number. They are a prefix of the ranking."""
    best, order = _best(scores, test.reach(scores.shape[-1]))
    passed = at_least(_ranked_conformity(probabilities, order, test), test.level)
    size = passed.sum(-1, keepdim=True).clamp(min=test.min_size)
    return _first_ranks(scores, best, best.gather(-1, (size - 1).clamp(min=0)), size)


def mass_conformity(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The conformity of every label, for a test with one level for each class."""
    return conformity_in_order(probabilities, _ranking(scores), test)


def conformity_in_order(probabilities: Tensor, order: Tensor, test: MassTest) -> Tensor:
    return torch.zeros_like(probabilities).scatter(-1, order, _ranked_conformity(probabilities, order, test))


def label_standing(scores: Tensor, probabilities: Tensor, labels: Tensor, total_is_one: bool) -> tuple[Tensor, Tensor]:
    """Each true label's tail, in units, and its rank from 1. No sort is needed."""
    own = at_label(scores, labels)
    earlier = torch.arange(scores.shape[-1], device=scores.device) < labels.unsqueeze(-1)
    above = (scores > own) | ((scores == own) & earlier)
    units = to_units(probabilities)
    total = UNITS_IN_ONE if total_is_one else units.sum(-1)
    return total - (units * above).sum(-1), above.sum(-1) + 1


def _best(scores: Tensor, count: int) -> torch.return_types.topk:
    # NaN has no place in an order, and the row is filled afterwards anyway.
    return scores.nan_to_num(0, math.inf, -math.inf).topk(count)


def _first_ranks(scores: Tensor, best: Tensor, cutoff: Tensor, size: int | Tensor) -> Tensor:
    """Everything above the cutoff, and as many of its equals, from the left, as there is room for."""
    room = size - (best > cutoff).sum(-1, keepdim=True)
    tied = scores == cutoff
    return (scores > cutoff) | (tied & (tied.int().cumsum(-1, dtype=torch.int32) <= room.int()))


def _ranked_conformity(probabilities: Tensor, order: Tensor, test: MassTest) -> Tensor:
    ranked = probabilities.gather(-1, order)
    units = to_units(ranked)
    total = UNITS_IN_ONE if test.total_is_one else to_units(probabilities).sum(-1, keepdim=True)
    ranks = torch.arange(1, order.shape[-1] + 1, device=order.device)
    return conformity(total - units.cumsum(-1) + units, ranked, ranks, test.noise, test.penalty)


def _ranking(scores: Tensor) -> Tensor:
    """Class indices, best first. A stable sort does not export, so a second sort orders the equals."""
    classes = scores.shape[-1]
    best, order = _best(scores, classes)
    drops = best != torch.cat([best[..., :1], best[..., :-1]], -1)
    keys = drops.long().cumsum(-1) * classes + order
    return order.gather(-1, keys.topk(classes, largest=False).indices)
