"""The trial of a kernel on first use: a few hard rows, against the portable path on the host in float64."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.device_copies import is_counted_on_host
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.triton import fits, sets
from setvalued_torch.kernels.triton.layout import Tile

USABLE_ROWS = 7
SLACK = 1e-4  # far more than rounding moves a boundary


class HardRows(NamedTuple):
    """Makes test rows of the user's type and layout, so that the trial runs the same compiled kernel as they do."""

    classes: int
    dtype: torch.dtype
    device: torch.device
    tile: Tile

    def scores(self, from_logits: bool, with_unusable: bool = False) -> tuple[Tensor, Tensor]:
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
        """A recipe for the same kernel, whose numbers give these rows varied sets. `slack` makes the sets larger."""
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


def label_sets(rows: HardRows, recipe: Recipe, noise: Tensor | Draw | None) -> bool:
    scores, placed = rows.scores(recipe.from_logits, with_unusable=True)
    strata, draw = torch.arange(len(scores), device="cpu") % 4, Draw(2**40 + 1, 2**32 - 3)
    u = None if noise is None else drawn_noise(scores, draw)
    if isinstance(noise, Draw):
        noise = draw if is_counted_on_host(noise) else Draw(draw.seed, torch.tensor(draw.start, device=rows.device))
    else:
        noise = u
    dim = int(rows.tile.classes_last)
    found = sets.label_sets(placed, rows.recipe_like(recipe), dim, noise, strata).movedim(dim, 1)
    tight, loose = (portable.label_sets(scores.double(), each, 1, u, strata) for each in _either_side(rows, recipe))
    return _is_either(found, tight, loose)


def label_conformity(rows: HardRows, recipe: Recipe) -> bool:
    (scores, placed), labels = rows.scores(recipe.from_logits), rows.labels()
    found = fits.label_conformity(placed, labels.to(rows.device), rows.recipe_like(recipe))
    tight, loose = (portable.label_conformity(scores.double(), labels, each) for each in _either_side(rows, recipe))
    return _is_either(found, tight, loose)


def label_standing(rows: HardRows, recipe: Recipe) -> bool:
    (scores, placed), labels = rows.scores(recipe.from_logits), rows.labels()
    tails, probabilities, ranks = fits.label_standing(placed, labels.to(rows.device), recipe)
    true_tails, true_probabilities, true_ranks = portable.label_standing(scores.double(), labels, recipe)
    tails_agree = bool(((tails.cpu() - true_tails).abs() <= SLACK * UNITS_IN_ONE).all())
    return tails_agree and _is_near(probabilities, true_probabilities) and torch.equal(ranks.cpu(), true_ranks)


def contested_conformity(rows: HardRows, recipe: Recipe) -> bool:
    scores, placed = rows.scores(recipe.from_logits)
    values, floors = fits.contested_conformity(placed, rows.recipe_like(recipe))
    tight, loose = (portable.contested_conformity(scores.double(), each) for each in _either_side(rows, recipe))
    return _is_either(values, loose[0], tight[0]) and tight[1] <= floors <= loose[1]


def row_difficulty(rows: HardRows, from_logits: bool) -> bool:
    scores, placed = rows.scores(from_logits)
    return _is_near(fits.row_difficulty(placed, from_logits), portable.row_difficulty(scores.double(), from_logits), 1)


def values_within(rows: HardRows) -> bool:
    scores, placed = rows.scores(from_logits=False)
    (found, above), (true, true_above) = fits.values_within(placed, 0, 0.002), portable.values_within(scores, 0, 0.002)
    return above == true_above and torch.equal(found.cpu().sort().values, true.sort().values)


def gap_moments(rows: HardRows) -> bool:
    (scores, placed), labels = rows.scores(from_logits=True), rows.labels()
    found = fits.gap_moments(placed, labels.to(rows.device), 0.75)
    return _is_near(found, portable.gap_moments(scores.double(), labels, 0.75), 1)


def _either_side(rows: HardRows, recipe: Recipe) -> tuple[Recipe, Recipe]:
    return rows.recipe_like(recipe, -SLACK), rows.recipe_like(recipe, SLACK)


def _is_near(found: Tensor, expected: Tensor, scale: float = 1e-30) -> bool:
    return torch.allclose(found.cpu().double(), expected, SLACK, SLACK * scale)


def _is_either(found: Tensor, one: Tensor, other: Tensor) -> bool:
    """Whether each entry is that of one or of the other."""
    found = found.cpu().double()
    return bool((found.isclose(one.double(), SLACK, 1e-34) | found.isclose(other.double(), SLACK, 1e-34)).all())
