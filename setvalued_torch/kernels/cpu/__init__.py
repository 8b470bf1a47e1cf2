"""The CPU path."""

import torch
from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import MassTest, pointwise_test, probabilities_of, widened
from setvalued_torch.kernels.blocks import block_at, block_indices
from setvalued_torch.kernels.cpu import steps
from setvalued_torch.kernels.cpu.steps import values_within
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.portable import (
    contested_conformity,
    gap_moments,
    label_conformity,
    label_standing,
    row_difficulty,
)
from setvalued_torch.kernels.recipe import Recipe

__all__ = [
    "contested_conformity",
    "gap_moments",
    "label_conformity",
    "label_sets",
    "label_standing",
    "row_difficulty",
    "values_within",
]


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    is_adaptive = recipe.adaptive and recipe.shared_by == "all" and not recipe.min_size
    is_pointwise = recipe.threshold is None and recipe.pointwise_error
    if scores.ndim != 2 or dim == 0 or dim == -2 or not len(scores) or not (is_adaptive or is_pointwise):
        return portable.label_sets(scores, recipe, dim, noise, strata)
    if isinstance(noise, Draw):
        noise = drawn_noise(scores, noise)
    parts, noise = [], torch.ones(len(scores), device="cpu") if noise is None else noise
    for index in block_indices(scores):
        block = widened(block_at(scores, index)).contiguous()
        if is_adaptive:
            u = noise[index].to(block.dtype)[:, None]
            test = MassTest(recipe.threshold, 0, u, recipe.penalty, recipe.total_is_one)
        else:
            test = pointwise_test(recipe.pointwise_error, recipe.min_size, block.dtype)
        found = steps.mass_prefix(block, probabilities_of(block, recipe.from_logits), test)
        parts.append(steps.fill_unusable_rows(found, block, None))
    return torch.cat(parts)
