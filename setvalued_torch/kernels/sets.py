"""The one mechanism behind every rule: the sets, and what a fit needs to know of them.

The functions for fits take a matrix of rows. They round exactly as `label_sets` does, so the row that set a
threshold is covered by it.
"""

from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.blocks import by_blocks, is_for_export, is_traced
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.operator import OPERATOR_FIELDS, sets_by_operator
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Recipe


def label_sets(
    scores: Tensor, recipe: Recipe, dim: int = -1, noise: Tensor | Draw | None = None, strata: Tensor | None = None
) -> Tensor:
    """A mask in the shape of `scores`. Tensors `noise` and `strata` have that shape without `dim`.

    Without noise, an adaptive recipe takes u = 1. A row gets the full set if its stratum is out of range, or if it
    has NaN, +inf or nothing but -inf.
    """
    scores = scores.detach() if scores.requires_grad else scores
    if not is_traced():
        return path_for(scores).label_sets(scores, recipe, dim, noise, strata)
    if is_for_export() or not OPERATOR_FIELDS.cover(recipe):
        return portable.traced_sets(scores, recipe, dim, noise, strata)
    return sets_by_operator(scores, recipe, dim, noise, strata)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    """The highest threshold at which each row's set holds its label: +inf in the floor, and -inf beyond the cap.

    A conformity that is NaN passes every threshold, so it comes as +inf. With neither floor nor cap, a row of
    logits that has no softmax comes as NaN.
    """
    return path_for(scores).label_conformity(scores, labels, recipe)


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    """Each true label's tail, its probability and its rank from 1, from which `arithmetic.conformity` is computed.

    The tail is the mass of the label and of all ranked below it, in integer units.
    The probability is NaN in a row of logits that has no softmax.
    """
    return path_for(scores).label_standing(scores, labels, recipe)


def label_ranks(scores: Tensor, labels: Tensor) -> Tensor:
    """Each true label's rank from 1, with the lower class first among equals."""
    return label_standing(scores, labels, Recipe(from_logits=False, total_is_one=True))[2].long()


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    """Every label's conformity, with -1 wherever the floor or the cap decides, and the floors' total size."""
    return path_for(scores).contested_conformity(scores, recipe)


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    """The entries from `low` to `high`, flat, and a count of those above."""
    return path_for(values).values_within(values, low, high)


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    """The log-odds against each row's best label: finite, and distinct even where its probability rounds to 1.

    The scores may have any shape, with the classes last.
    """
    if is_traced():
        return portable.block_difficulty(scores, from_logits)
    path = path_for(scores)
    if scores.ndim == 2:
        return path.row_difficulty(scores, from_logits)
    return by_blocks(lambda block: [path.row_difficulty(block, from_logits)], scores)[0]
