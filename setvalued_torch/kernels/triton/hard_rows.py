"""A few rows on which searches go wrong, and recipes to try on them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.triton.layout import Tile

USABLE_ROWS = 7
SLACK = 1e-4  # far more than rounding moves a boundary


class HardRows(NamedTuple):
    """What rows must be like to get the same compiled kernel as the user's."""

    classes: int
    dtype: torch.dtype
    device: torch.device
    tile: Tile

    def made(self, from_logits: bool, with_unusable: bool = False) -> tuple[Tensor, Tensor]:
        """A matrix of scores on the host, and the same on the device, transposed unless classes come last."""
        logits = _logits(self.classes)[: None if with_unusable else USABLE_ROWS]
        scores = (logits if from_logits else logits.softmax(-1)).to(self.dtype)
        gap = 1 if self.tile.adjacent_classes else 2
        strides = (1, len(scores)) if self.tile.adjacent_rows else (gap * self.classes, gap)
        placed = torch.empty_strided(scores.shape, strides, dtype=self.dtype, device=self.device).copy_(scores)
        return scores, placed if self.tile.classes_last else placed.T

    def labels(self) -> Tensor:
        return torch.arange(USABLE_ROWS, device="cpu") * (self.classes // USABLE_ROWS + 1) % self.classes

    def recipe_like(self, recipe: Recipe, slack: float = 0.0) -> Recipe:
        """The same form, with numbers that part these rows. `slack` moves every boundary outwards."""
        level = 0.13579 - slack if recipe.adaptive else 0.2468 / self.classes * (1 - slack)
        threshold: float | Tensor | None = None if recipe.threshold is None else level
        if threshold is not None and recipe.shared_by != "all":
            threshold = level * _rising(self.classes if recipe.shared_by == "class" else 3)
        return recipe._replace(
            threshold=threshold,
            min_size=recipe.min_size and self.classes // 50 + 1,
            pointwise_error=recipe.pointwise_error and 0.35791 - slack,
            max_size=recipe.max_size and self.classes // 2 + 1,
            penalty=recipe.penalty and Penalty(0.4321 / self.classes, 2),
            edges=None if recipe.edges is None else torch.tensor([-3.21, 0.123], device="cpu"),
            frequencies=None if recipe.frequencies is None else _rising(self.classes).flip(0),
        )


def _rising(count: int) -> Tensor:
    return torch.linspace(0.5, 1.5, count, dtype=torch.float32, device="cpu")


def _logits(classes: int) -> Tensor:
    """Steep, flat, tied, equal, half masked, subnormal and sure; then NaN, +inf and nothing but -inf."""
    rows = torch.randn(10, classes, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    rows[0] *= 4
    rows[1] *= 0.1
    rows[2].round_()
    rows[3] = 1
    rows[4, ::2] = -math.inf
    rows[5] = rows[5].round() * 2.0**-133
    rows[6, -1] = 100
    rows[7, -1], rows[8, 0], rows[9] = math.nan, math.inf, -math.inf
    return rows
