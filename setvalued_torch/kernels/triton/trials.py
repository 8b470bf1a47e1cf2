"""Each kernel against the portable path, which runs on the host in float64."""

import torch
from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import fused
from setvalued_torch.kernels.triton.hard_rows import SLACK, HardRows
from setvalued_torch.kernels.triton.resident import is_counted_on_host


def label_sets(rows: HardRows, recipe: Recipe, noise: Tensor | Draw | None) -> bool:
    scores, placed = rows.made(recipe.from_logits, with_unusable=True)
    strata, draw = torch.arange(len(scores), device="cpu") % 4, Draw(2**40 + 1, 2**32 - 3)
    u = None if noise is None else drawn_noise(scores, draw)
    if isinstance(noise, Draw):
        noise = draw if is_counted_on_host(noise) else Draw(draw.seed, torch.tensor(draw.start, device=rows.device))
    else:
        noise = u
    dim = int(rows.tile.classes_last)
    found = fused.label_sets(placed, rows.recipe_like(recipe), dim, noise, strata).movedim(dim, 1)
    tight, loose = (portable.label_sets(scores.double(), each, 1, u, strata) for each in _either_side(rows, recipe))
    return _is_either(found, tight, loose)


def label_conformity(rows: HardRows, recipe: Recipe) -> bool:
    (scores, placed), labels = rows.made(recipe.from_logits), rows.labels()
    found = fused.label_conformity(placed, labels.to(rows.device), rows.recipe_like(recipe))
    tight, loose = (portable.label_conformity(scores.double(), labels, each) for each in _either_side(rows, recipe))
    return _is_either(found, tight, loose)


def label_standing(rows: HardRows, recipe: Recipe) -> bool:
    (scores, placed), labels = rows.made(recipe.from_logits), rows.labels()
    tails, chances, ranks = fused.label_standing(placed, labels.to(rows.device), recipe)
    true_tails, true_chances, true_ranks = portable.label_standing(scores.double(), labels, recipe)
    tails_agree = bool(((tails.cpu() - true_tails).abs() <= SLACK * UNITS_IN_ONE).all())
    return tails_agree and _is_near(chances, true_chances) and torch.equal(ranks.cpu(), true_ranks)


def contested_conformity(rows: HardRows, recipe: Recipe) -> bool:
    scores, placed = rows.made(recipe.from_logits)
    values, floors = fused.contested_conformity(placed, rows.recipe_like(recipe))
    tight, loose = (portable.contested_conformity(scores.double(), each) for each in _either_side(rows, recipe))
    return _is_either(values, loose[0], tight[0]) and tight[1] <= floors <= loose[1]


def row_difficulty(rows: HardRows, from_logits: bool) -> bool:
    scores, placed = rows.made(from_logits)
    return _is_near(fused.row_difficulty(placed, from_logits), portable.row_difficulty(scores.double(), from_logits), 1)


def values_within(rows: HardRows) -> bool:
    scores, placed = rows.made(from_logits=False)
    (found, above), (true, true_above) = fused.values_within(placed, 0, 0.002), portable.values_within(scores, 0, 0.002)
    return above == true_above and torch.equal(found.cpu().sort().values, true.sort().values)


def gap_moments(rows: HardRows) -> bool:
    (scores, placed), labels = rows.made(from_logits=True), rows.labels()
    found = fused.gap_moments(placed, labels.to(rows.device), 0.75)
    return _is_near(found, portable.gap_moments(scores.double(), labels, 0.75), 1)


def _either_side(rows: HardRows, recipe: Recipe) -> tuple[Recipe, Recipe]:
    return rows.recipe_like(recipe, -SLACK), rows.recipe_like(recipe, SLACK)


def _is_near(found: Tensor, expected: Tensor, scale: float = 1e-30) -> bool:
    return torch.allclose(found.cpu().double(), expected, SLACK, SLACK * scale)


def _is_either(found: Tensor, one: Tensor, other: Tensor) -> bool:
    """Whether each entry is that of one or of the other."""
    found = found.cpu().double()
    return bool((found.isclose(one.double(), SLACK, 1e-34) | found.isclose(other.double(), SLACK, 1e-34)).all())
