"""The functions of a path, straight from the kernels. `path.py` adds the check on first use."""

from torch import Tensor

from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import by_class, sets
from setvalued_torch.kernels.triton.contested import contested_conformity
from setvalued_torch.kernels.triton.counting import values_within
from setvalued_torch.kernels.triton.difficulty import row_difficulty
from setvalued_torch.kernels.triton.moments import gap_moments
from setvalued_torch.kernels.triton.standing import label_conformity, label_standing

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
    if recipe.adaptive and recipe.shared_by == "class":
        return by_class.label_sets(scores, recipe, dim, noise)
    return sets.label_sets(scores, recipe, dim, noise, strata)
