"""The strata that users pass to a rule, as a whole number for each row."""

import torch
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.inputs.arrays import Array, as_tensor, extremes, per_row, row_shape
from setvalued_torch.kernels.blocks import is_traced


def strata_by_row(strata: Array | int, scores: Tensor, dim: int) -> Tensor:
    """From one for each row, one for each example of the first dimension, or one for all."""
    given, shape = as_tensor("strata", strata).detach(), row_shape(scores, dim)  # type: ignore[arg-type]
    if given.is_floating_point() and given.numel():
        if is_traced() or not given.is_cpu:
            raise ValueError(f"The strata are {given.dtype}; give whole numbers, with .long().")
        if (fractional := given != given.long()).any():
            raise ValueError(f"Stratum {given[fractional][0].item()} is not a whole number; number the strata from 0.")
    if given.ndim == 0 or (given.ndim == 1 < len(shape) and given.shape[0] == shape[0]):
        return given.long().reshape(given.shape + (1,) * (len(shape) - given.ndim)).expand(shape)
    return per_row("strata", given, scores, dim).long()


def refuse_unknown_strata(strata: Tensor, count: int, allowed: int | None = None) -> None:
    """`allowed` is the number that marks padding."""
    if all(0 <= extreme < count for extreme in extremes(strata)):
        return
    unknown = strata[(strata < 0) | (strata >= count)]
    if unknown := torch.unique(unknown if allowed is None else unknown[unknown != allowed]).tolist():
        text = f"Stratum {unknown[0]} is unknown to a rule with $per_stratum=. Number the strata from 0 to {count - 1}"
        raise ValueError(Message(f"{text}, or fit with a higher $per_stratum.", per_stratum=count))
