"""Prefixes of each row's ranking, by tensor operations. Classes are on the last dimension."""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, MassTest, conformity, exact_sum, to_units


def top(scores: Tensor, size: int) -> Tensor:
    """The `size` best labels of each row, the lower index first among equals."""
    best = _best(scores, size).values
    return _first_ranks(scores, best, best[..., -1:], size)


def mass_prefix(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The labels that pass `test`, whose level is one number for each row. They are a prefix of the ranking."""
    best, order = _best(scores, test.reach(int(scores.shape[-1])))
    passed = _ranked_conformity(probabilities, order, test) >= test.level
    size = passed.sum(-1, keepdim=True).clamp(min=test.min_size)
    return _first_ranks(scores, best, best.gather(-1, (size - 1).clamp(min=0)), size)


def mass_conformity(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The conformity of every label, for a test with one level for each class."""
    return conformity_in_order(probabilities, _ranking(scores), test)


def conformity_in_order(probabilities: Tensor, order: Tensor, test: MassTest) -> Tensor:
    return torch.zeros_like(probabilities).scatter(-1, order, _ranked_conformity(probabilities, order, test))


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
    total = UNITS_IN_ONE if test.total_is_one else exact_sum(to_units(probabilities))
    ranks = torch.arange(1, order.shape[-1] + 1, device=order.device)
    return conformity(total - units.cumsum(-1) + units, ranked, ranks, test.noise, test.penalty)


def _ranking(scores: Tensor) -> Tensor:
    """Class indices, best first. A stable sort does not export, so a second sort orders the equals."""
    classes = int(scores.shape[-1])
    best, order = _best(scores, classes)
    drops = best != torch.cat([best[..., :1], best[..., :-1]], -1)
    keys = drops.long().cumsum(-1) * classes + order
    return order.gather(-1, keys.topk(classes, largest=False).indices)
