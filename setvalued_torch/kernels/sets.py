"""The one mechanism behind every rule, and the choice between the two paths."""

import math
from types import ModuleType

from torch import Tensor

from setvalued_torch.kernels import cpu, portable
from setvalued_torch.kernels.arithmetic import MassTest, at_label, pointwise_test, probabilities_of, widened
from setvalued_torch.kernels.blocks import (
    Index,
    block_at,
    block_rows,
    is_plain_cpu,
    is_traced,
    map_blocks,
)
from setvalued_torch.kernels.recipe import Recipe


def path_for(scores: Tensor) -> ModuleType:
    """The kernels that suit an eager tensor."""
    return cpu if is_plain_cpu(scores) else portable


def label_sets(scores: Tensor, recipe: Recipe, dim: int = -1, noise: Tensor | None = None) -> Tensor:
    """A mask in the shape of `scores`. `noise` has one number for each row."""
    scores = scores.detach() if scores.requires_grad else scores
    noise = None if noise is None else noise.unsqueeze(-1)
    if is_traced():  # a loop over blocks would fix the batch size
        return _block_sets(portable, scores.movedim(dim, -1), recipe, noise).movedim(-1, dim)
    path = path_for(scores)
    if scores.ndim == 2 and dim in (1, -1) and 0 < scores.shape[0] <= block_rows(scores):
        return _block_sets(path, scores, recipe, noise).contiguous()

    rows = scores.movedim(dim, -1)
    sets = path.empty_mask(scores)
    row_sets = sets.movedim(dim, -1)

    def fill(index: Index) -> None:
        block_noise = None if noise is None else block_at(noise, index)
        block = _block_sets(path, block_at(rows, index), recipe, block_noise)
        path.write(row_sets[index], block)

    map_blocks(fill, rows, threaded=not recipe.is_bare_threshold())
    return sets


def contested_probabilities(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    """A block's probabilities, with -1 wherever the floor or the cap decides, and the floors' total size."""
    probabilities, floor, cap = _probabilities_floor_and_cap(scores, recipe)
    if cap is not None:
        probabilities = probabilities.where(cap, -1)
    if floor is None:
        return probabilities, 0
    return probabilities.masked_fill(floor, -1), int(floor.count_nonzero())


def label_probabilities(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    """The highest threshold that covers each row of a block: +inf in the floor, and -inf beyond the cap."""
    probabilities, floor, cap = _probabilities_floor_and_cap(scores, recipe)
    own = at_label(probabilities, labels)
    if cap is not None:
        own = own.where(at_label(cap, labels), -math.inf)
    if floor is not None:
        own = own.masked_fill(at_label(floor, labels), math.inf)
    return own.squeeze(-1)


def _probabilities_floor_and_cap(scores: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor | None, Tensor | None]:
    path, scores = path_for(scores), widened(scores)
    probabilities = probabilities_of(scores, recipe.from_logits)
    cap = None if recipe.max_size is None else path.top(scores, recipe.max_size)
    return probabilities, _floor(path, scores, probabilities, recipe), cap


def _floor(path: ModuleType, scores: Tensor, probabilities: Tensor, recipe: Recipe) -> Tensor | None:
    """The labels that are in the set whatever the threshold, if there are any."""
    if recipe.pointwise_error:
        test = pointwise_test(recipe.pointwise_error, recipe.min_size, probabilities.dtype)
        return path.mass_prefix(scores, probabilities, test)
    floor = path.top(scores, recipe.min_size) if recipe.min_size else None
    if recipe.pointwise_error == 0:  # by the scores, since a probability can underflow to zero
        possible = scores > (-math.inf if recipe.from_logits else 0)
        return possible if floor is None else floor | possible
    return floor


def _block_sets(path: ModuleType, scores: Tensor, recipe: Recipe, noise: Tensor | None) -> Tensor:
    if recipe.is_bare_threshold():
        return path.softmax_at_least(widened(scores), recipe.threshold)
    scores = widened(scores).contiguous()
    if recipe.threshold is None and recipe.pointwise_error is None:
        return path.fill_unusable_rows(path.top(scores, recipe.min_size), scores, None)

    probabilities = probabilities_of(scores, recipe.from_logits)
    sets = _floor(path, scores, probabilities, recipe)
    if recipe.threshold is not None:
        passed = _passing(path, scores, probabilities, recipe, recipe.threshold, noise)
        if recipe.max_size is not None:
            passed &= path.top(scores, recipe.max_size)
        sets = passed if sets is None else sets | passed
    return path.fill_unusable_rows(sets, scores, probabilities if recipe.from_logits else None)


def _passing(
    path: ModuleType,
    scores: Tensor,
    probabilities: Tensor,
    recipe: Recipe,
    threshold: float | Tensor,
    noise: Tensor | None,
) -> Tensor:
    if not recipe.adaptive:
        return path.at_least(probabilities, threshold)
    noise = noise if noise is None or noise.dtype == scores.dtype else noise.to(scores.dtype)
    test = MassTest(threshold, 0, noise, recipe.penalty, recipe.total_is_one)
    if isinstance(threshold, Tensor) and threshold.ndim:
        return path.at_least(path.mass_conformity(scores, probabilities, test), threshold)
    return path.mass_prefix(scores, probabilities, test)
