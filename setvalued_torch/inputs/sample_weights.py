"""A weight for each row: how much more common such rows are among the inputs to come."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.inputs.arrays import Array, as_tensor, per_row, row_shape


def checked_weights(weights: Array, scores: Tensor, dim: int, counted: Tensor | None) -> Tensor:
    """As float64 on the host, from one for each row or for each example. Rows that are not counted get 0."""
    _warn_if_shuffled(getattr(weights, "index", None))
    is_listed = isinstance(weights, list | tuple) and all(isinstance(each, int | float) for each in weights)
    given, shape = as_tensor("weights", np.array(weights, np.float64) if is_listed else weights), row_shape(scores, dim)
    if given.ndim == 1 < len(shape) and len(given) == shape[0]:
        given = given.reshape(-1, *[1] * (len(shape) - 1)).expand(shape)
    given = per_row("weights", given, scores, dim).cpu().double()
    given = given if counted is None else given.where(counted.cpu(), 0)
    if (is_bad := ~((given >= 0) & (given < torch.inf))).any():
        text = f"The $sample_weight of row {int(is_bad.flatten().nonzero()[0])} is {given[is_bad][0]:g}"
        raise ValueError(Message(f"{text}; give every row a finite weight that is 0 or more."))
    return given


def _warn_if_shuffled(index: Any) -> None:
    """Unlike labels, weights in the wrong order look as plausible as any."""
    if not getattr(index, "is_monotonic_increasing", True) and set(index) == set(range(len(index))):
        warn(
            "The index of sample_weight numbers the rows in another order, but weights are taken by position. Pass "
            "sample_weight.sort_index() to go by the index, or sample_weight.to_numpy() if the order is right.",
            InputWarning,
        )


def effective_rows(weights: np.ndarray) -> float:
    """How many equally weighted rows would tell as much."""
    if not weights.any():
        raise ValueError("Every row that counts has the weight 0; give some of them a weight above 0.")
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / np.square(shares).sum())
