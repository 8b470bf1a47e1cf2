"""Prefixes of each row's ranking, by tensor operations. Classes are on the last dimension."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, MassTest, conformity, exact_sum, to_units
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced


def top(scores: Tensor, size: int) -> Tensor:
    """The `size` best labels of each row, the lower index first among equals."""
    best, order = _ordered(scores).topk(size)
    cutoff = best[..., -1:]
    is_above = best > cutoff
    sets = _first_ties(scores, cutoff, size - is_above.sum(-1, keepdim=True))
    return sets.scatter_(-1, order, sets.gather(-1, order) | is_above)


def mass_prefix(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The labels that pass `test`, whose level is one number for each row. They are a prefix of the ranking."""
    classes = int(scores.shape[-1])
    reach = test.reach(classes)
    if reach == classes:
        rising, order = _ordered(scores).topk(classes, largest=False)
    else:
        rising, order = (part.flip(-1) for part in _ordered(scores).topk(reach))
    size = _passing_size(probabilities.gather(-1, order), probabilities, test)
    cutoff = rising.gather(-1, (reach - size).clamp(max=reach - 1))
    is_above = compared(torch.gt, scores, cutoff)
    return _first_ties(scores, cutoff, size - _count(is_above)) | is_above


def _passing_size(ranked: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    tails, reach = _tails(ranked, probabilities, test), int(ranked.shape[-1])
    if test.penalty is None:  # scaling the level rather than the tails is just as exact, and saves a pass
        size = _count(compared(torch.ge, tails.to(ranked.dtype), test.level * float(UNITS_IN_ONE)))
    else:
        ranks = reach - torch.arange(reach, device=ranked.device)
        size = _count(conformity(tails, ranked, ranks, None, test.penalty) >= test.level)
    if test.noise is not None:  # noise takes off at most a label's own mass, so only the last label in can drop out
        last = (reach - size).clamp(max=reach - 1)
        own = conformity(tails.gather(-1, last), ranked.gather(-1, last), size, test.noise, test.penalty)
        size = size - (own < test.level).long()
    return size.clamp(min=test.min_size)


def mass_conformity(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The conformity of every label, for a test with one level for each class."""
    classes, order = int(scores.shape[-1]), _worst_first(scores)
    ranked, ranks = probabilities.gather(-1, order), classes - torch.arange(classes, device=scores.device)
    values = conformity(_tails(ranked, probabilities, test), ranked, ranks, test.noise, test.penalty)
    return torch.empty_like(probabilities).scatter_(-1, order, values)


def is_unusable(scores: Tensor) -> Tensor:
    """A column that marks the rows with NaN, with +inf, or with nothing but -inf."""
    if is_traced():  # not every runtime carries NaN through a maximum or a softmax
        return scores.amax(-1, keepdim=True).isinf() | scores.sum(-1, keepdim=True).isnan()
    return ~scores.amax(-1, keepdim=True).isfinite()


def compared(test: Callable[..., Tensor], values: Tensor, other: float | Tensor) -> Tensor:
    """`test(values, other)`. On a CPU, torch vectorises a comparison only if the result has the type of the values."""
    if is_traced() or not is_plain_cpu(values):
        return test(values, other)
    return test(values, other, out=torch.empty_like(values)).bool()


def with_full_rows(sets: Tensor, is_full: Tensor) -> Tensor:
    """`sets | is_full`, for a column of flags. `sets` may be written to."""
    if is_traced():
        return sets | is_full
    sets.view(torch.uint8).bitwise_or_(is_full.view(torch.uint8))  # Torch broadcasts bytes far faster than booleans.
    return sets


def _ordered(scores: Tensor) -> Tensor:
    # An exported sort may fail on NaN. Such a row gets the full set afterwards, so its order does not matter.
    return scores.masked_fill(scores.isnan(), -math.inf) if is_traced() else scores


def _first_ties(scores: Tensor, cutoff: Tensor, room: Tensor) -> Tensor:
    """The first scores of each row that equal the cutoff, and at most `room` of them."""
    tied = compared(torch.eq, scores, cutoff)
    narrowest = torch.int32 if is_traced() or scores.shape[-1] >= 2**15 else torch.int16  # ONNX sums no int16
    return tied & compared(torch.le, tied.cumsum(-1, dtype=narrowest), room.to(narrowest))


def _count(flags: Tensor) -> Tensor:
    return flags.sum(-1, keepdim=True, dtype=torch.int32).long()


def _tails(ranked: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    """The mass of each label and of all below it, in units. `ranked` holds a row's best probabilities, rising."""
    tails = (ranked * float(UNITS_IN_ONE)).cumsum(-1, dtype=torch.int64)
    if test.total_is_one:
        return tails.add_(UNITS_IN_ONE - tails[..., -1:])
    if int(ranked.shape[-1]) < int(probabilities.shape[-1]):
        return tails + (exact_sum(to_units(probabilities)) - tails[..., -1:])
    return tails


def _worst_first(scores: Tensor) -> Tensor:
    """Each row's classes, last rank first. A stable sort cannot be exported, so a second sort orders the ties."""
    classes = int(scores.shape[-1])
    best, order = _ordered(scores).topk(classes)
    drops = best != torch.cat([best[..., :1], best[..., :-1]], -1)
    return order.gather(-1, (drops.long().cumsum(-1) * classes + order).topk(classes).indices)
