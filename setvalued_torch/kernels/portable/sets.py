"""Sets from tensor operations, none of which waits for the device."""

import math

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import (
    IMPOSSIBLE,
    MassTest,
    logits_of,
    placed_like,
    pointwise_test,
    probabilities_of,
    widened,
)
from setvalued_torch.kernels.blocks import block_at, block_indices, block_rows, is_traced
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.portable.ranking import (
    compared,
    is_unusable,
    mass_conformity,
    mass_prefix,
    top,
    with_full_rows,
)
from setvalued_torch.kernels.recipe import Recipe


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    rows = scores.movedim(dim, -1)
    if 0 < rows.numel() <= block_rows(rows) * rows.shape[-1]:
        return block_sets(rows, recipe, noise, strata).movedim(-1, dim).contiguous()
    sets = scores.new_empty(scores.shape, dtype=torch.bool)
    row_sets, done = sets.movedim(dim, -1), 0
    for index in block_indices(rows):
        block = block_at(rows, index)
        if isinstance(noise, Draw):
            block_noise: Tensor | Draw | None = Draw(noise.seed, noise.start + done)
        else:
            block_noise = None if noise is None else noise[index].reshape(-1)
        found = block_sets(block, recipe, block_noise, None if strata is None else strata[index].reshape(-1))
        row_sets[index] = found.view(row_sets[index].shape)
        done += len(block)
    return sets


def traced_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    """For a graph that is being recorded. A loop over blocks would fix the batch's size, so there is none."""
    last = scores.ndim - 1  # the older ONNX exporter mistakes negative dimensions
    dim %= scores.ndim
    return block_sets(scores.movedim(dim, last), recipe, noise, strata).movedim(last, dim)


def block_sets(scores: Tensor, recipe: Recipe, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    """(labels that pass ∩ cap) ∪ floor, with the classes on the last dimension."""
    scores = widened(scores).contiguous()
    if recipe.threshold is None and recipe.pointwise_error is None:
        return with_full_rows(top(scores, recipe.min_size), is_unusable(scores))

    probabilities = probabilities_of(scores, recipe.from_logits)
    sets = floor_of(scores, probabilities, recipe)
    full = probabilities[..., :1].isnan() if recipe.from_logits and not is_traced() else is_unusable(scores)
    if recipe.threshold is not None:
        threshold = placed_like(recipe.threshold, scores)
        if recipe.shared_by in ("stratum", "difficulty"):
            assert isinstance(threshold, Tensor)
            groups = _levels(scores, recipe) if recipe.shared_by == "difficulty" else _strata(strata, scores)
            known = groups.clamp(0, int(threshold.shape[0]) - 1)
            threshold, full = threshold[known], full | (known != groups)
        passed = _passing(scores, probabilities, recipe, threshold, noise)
        if recipe.max_size is not None:
            passed = passed & top(scores, recipe.max_size)
        sets = passed if sets is None else sets | passed
    assert sets is not None
    return with_full_rows(sets, full)


def floor_of(scores: Tensor, probabilities: Tensor, recipe: Recipe) -> Tensor | None:
    """The labels that are in the set whatever the threshold, if there are any."""
    if recipe.pointwise_error:
        test = pointwise_test(recipe.pointwise_error, recipe.min_size, probabilities.dtype)
        return mass_prefix(scores, probabilities, test)
    floor = top(scores, recipe.min_size) if recipe.min_size else None
    if recipe.pointwise_error == 0:  # by the scores, since a probability can underflow to zero
        possible = scores > (-math.inf if recipe.from_logits else 0)
        return possible if floor is None else floor | possible
    return floor


def conformity_of(probabilities: Tensor, recipe: Recipe) -> Tensor:
    """For a recipe that is not adaptive. NaN becomes +inf, so that it drops no label."""
    if recipe.function is not None:
        # A copy, since the function may work in place.
        values = recipe.function(probabilities.clone()).detach().to(probabilities.dtype)
    elif recipe.frequencies is not None:
        values = probabilities / placed_like(recipe.frequencies, probabilities)
    else:
        return probabilities
    return values.masked_fill(values.isnan(), math.inf)


def block_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    logits = logits_of(scores, from_logits).contiguous()
    best, place = logits.max(-1, keepdim=True)
    others = logits.masked_fill(torch.arange(logits.shape[-1], device=logits.device) == place, -math.inf)
    # This is logsumexp(others) - best. Unlike a sum, softmax rounds a row alike in a batch of any shape.
    odds = (others.amax(-1) - best.squeeze(-1)) - others.softmax(-1).amax(-1).log()
    return odds.masked_fill(odds.isnan(), IMPOSSIBLE).clamp(min=IMPOSSIBLE)


def _levels(scores: Tensor, recipe: Recipe) -> Tensor:
    assert recipe.edges is not None
    difficulty = block_difficulty(scores, recipe.from_logits).unsqueeze(-1)
    return (difficulty > placed_like(recipe.edges, difficulty)).sum(-1, keepdim=True)


def _strata(strata: Tensor | None, scores: Tensor) -> Tensor:
    assert strata is not None
    return strata.to(scores.device).unsqueeze(-1)


def _passing(
    scores: Tensor, probabilities: Tensor, recipe: Recipe, threshold: float | Tensor, noise: Tensor | Draw | None
) -> Tensor:
    if not recipe.adaptive:
        return compared(torch.ge, conformity_of(probabilities, recipe), threshold)
    if noise is None:
        noise = torch.ones_like(scores[..., 0])
    elif isinstance(noise, Draw):
        noise = drawn_noise(scores, noise)
    test = MassTest(threshold, 0, noise.to(scores.dtype).unsqueeze(-1), recipe.penalty, recipe.total_is_one)
    if recipe.shared_by == "class":
        return mass_conformity(scores, probabilities, test) >= threshold
    return mass_prefix(scores, probabilities, test)
