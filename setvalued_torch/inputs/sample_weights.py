"""A weight for each row: how much more common such rows are among the inputs to come."""

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.inputs.arrays import Array, as_tensor, per_row, row_shape


def checked_weights(weights: Array, scores: Tensor, dim: int, counted: Tensor | None) -> Tensor:
    """As float64 on the host, from one for each row or for each example. Rows that are not counted get 0."""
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


def effective_rows(weights: np.ndarray) -> float:
    """How many equally weighted rows would tell as much."""
    if not weights.any():
        raise ValueError("Every row that counts has the weight 0; give some of them a weight above 0.")
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / np.square(shares).sum())
