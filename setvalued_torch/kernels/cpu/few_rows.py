"""Top-k, the point-wise cutoff, APS and RAPS on a few rows, where Python's steps take longer than the loop.

So the loop and its arguments are prepared once for each recipe, and a call goes straight to them.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import pointwise_test
from setvalued_torch.kernels.cpu.call import drawn_noise
from setvalued_torch.kernels.cpu.loops import rows as row_loops
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe, SupportedFields

FEW_ROWS_FIELDS = SupportedFields("from_logits threshold min_size pointwise_error adaptive penalty total_is_one")
FLOAT32 = np.dtype(np.float32)

Fill = Callable[[Tensor, np.ndarray, Tensor | Draw | None, np.ndarray], None]
"""Takes a contiguous matrix of float32, both as a tensor and as an array, its noise, and the mask to write to."""


def sets_of_few_rows(fill: Fill, scores: Tensor, dim: int, noise: Tensor | Draw | None) -> Tensor:
    if dim == -1 and scores.ndim == 2 and scores.is_contiguous():
        values = scores.numpy()
        sets = np.empty(values.shape, bool)
        fill(scores, values, noise, sets)
        return torch.from_numpy(sets)
    given = scores.numpy()
    order = [*range(given.ndim)]
    order.append(order.pop(dim))
    rows = np.ascontiguousarray(given.transpose(order))
    values = rows.reshape(-1, rows.shape[-1])
    sets, in_given_order = np.empty(values.shape, bool), np.empty(given.shape, bool)
    fill(torch.from_numpy(values), values, noise, sets)
    in_given_order.transpose(order)[...] = sets.reshape(rows.shape)
    return torch.from_numpy(in_given_order)


@functools.lru_cache(64)
def loop_for(recipe: Recipe) -> Fill | None:
    """The loop with its arguments, or None if the recipe needs more than one loop.

    A recipe with a tensor also gets None, because the tensor could be changed while this cache holds its numbers.
    """
    if not FEW_ROWS_FIELDS.cover(recipe):
        return None
    threshold, error, penalty = recipe.threshold, recipe.pointwise_error, recipe.penalty or (0.0, 0.0)
    if threshold is None and error is None:
        top, size = row_loops.top(FLOAT32), recipe.min_size
        return lambda _, values, __, sets: top(values, size, sets)
    if threshold is None and error:
        test = pointwise_test(error, recipe.min_size, torch.float32)
        return _mass_prefix(recipe, float(test.level), 0.0, (0.0, 0.0, False, test.min_size))
    are_plain = isinstance(threshold, float) and not any(isinstance(number, Tensor) for number in penalty)
    if are_plain and recipe.adaptive and error is None:
        numbers = float(penalty[0]), float(penalty[1]), recipe.total_is_one, recipe.min_size
        return _mass_prefix(recipe, float(threshold or 0), 1.0, numbers)
    return None


def _mass_prefix(recipe: Recipe, level: float, default_u: float, numbers: tuple[float, float, bool, int]) -> Fill:
    loop, levels, fixed_u = row_loops.mass_prefix(FLOAT32), np.array([level], FLOAT32), np.array([default_u], FLOAT32)

    def fill(scores: Tensor, values: np.ndarray, noise: Tensor | Draw | None, sets: np.ndarray) -> None:
        if noise is None or not recipe.adaptive:
            u = fixed_u
        elif isinstance(noise, Draw):
            u = drawn_noise(values, noise, slice(0, len(values)))
        else:
            u = noise.float().numpy().ravel()
        probabilities = scores.softmax(-1).numpy() if recipe.from_logits else values
        loop(values, probabilities, levels, u, *numbers, np.empty(values.shape[1], FLOAT32), sets)

    return fill
