"""Sets for a network with a sigmoid on each label. Scores are compared as they come, since sigmoids round to 1."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import placed_like, widened, working_type
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced
from setvalued_torch.kernels.device_copies import levels_for, levels_of_strata
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_sets

CERTAIN = 2.0**100
"""The logit that stands for a probability of 1. Infinite thresholds are thus free to mean all labels, or none."""


def comparable(scores: Tensor) -> Tensor:
    return widened(scores).clamp(-CERTAIN, CERTAIN)


def multilabel_sets(
    scores: Tensor, recipe: Recipe, dim: int = -1, noise: Tensor | Draw | None = None, strata: Tensor | None = None
) -> Tensor:
    """As `label_sets`, but a NaN puts only its own label in the set, unless the labels have to be ranked."""
    scores, dim, threshold = scores.detach(), dim % scores.ndim, recipe.threshold
    is_plain = isinstance(threshold, float) and abs(threshold) < CERTAIN and not recipe.ranks_labels()
    if is_plain and not is_traced() and is_plain_cpu(scores):  # NumPy compares several times as fast as torch.
        flags = np.less(widened(scores).numpy(), cast(float, threshold), order="C")
        flags.view(np.uint8)[...] ^= 1  # Not below, so that NaN is in. Bytes are negated faster than booleans.
        return torch.from_numpy(flags)
    values = comparable(scores)
    if threshold is None:
        return _best(values, recipe.min_size, dim)
    is_unknown = None
    if recipe.shared_by == "stratum" and isinstance(threshold, Tensor) and strata is not None:
        levels, is_known = levels_of_strata(threshold, strata, values)
        threshold, is_unknown = levels.unsqueeze(dim), ~is_known.unsqueeze(dim)
    elif isinstance(threshold, Tensor):
        threshold = levels_for(threshold, values)
        if recipe.shared_by == "class":
            threshold = threshold.reshape([-1] + [1] * (values.ndim - 1 - dim))
    sets = ~(values < threshold)
    if recipe.max_size is not None:
        sets = sets & _best(values, recipe.max_size, dim)
    if recipe.min_size:
        sets = sets | _best(values, recipe.min_size, dim)
    return (sets if is_unknown is None else sets | is_unknown).contiguous()


def admitting_thresholds(scores: Tensor, recipe: Recipe) -> Tensor:
    """For each label of a matrix, the highest threshold that admits it: +inf in the floor, and -inf beyond the cap."""
    values = comparable(scores)
    found = values if recipe.max_size is None else values.masked_fill(~_best(values, recipe.max_size, 1), -math.inf)
    return found.masked_fill(_best(values, recipe.min_size, 1), math.inf) if recipe.min_size else found


def binary_logits(scores: Tensor, from_logits: bool) -> Tensor:
    values = widened(scores)
    return values if from_logits else values.log() - (-values).log1p()


def tempered_sigmoids(probabilities: Tensor, temperature: float | Tensor) -> Tensor:
    """A temperature of 1 changes no bit."""
    if not isinstance(temperature, Tensor) and temperature == 1:
        return probabilities
    logits = binary_logits(probabilities, from_logits=False)
    tempered = (logits / placed_like(temperature, logits)).contiguous().sigmoid()
    return tempered.where(temperature != 1, widened(probabilities)) if isinstance(temperature, Tensor) else tempered


def binary_gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    """`likelihood.gap_moments` for the binary log loss, where each known entry is a row of two classes."""
    counts = (labels >= 0) & logits.isfinite()  # No temperature changes a probability of 0 or 1.
    gaps = logits.abs().where(counts, 0)
    chances = (gaps * -inverse_temperature).sigmoid()
    true, means = gaps * ((logits > 0) != (labels == 1)), gaps * chances
    terms = true, means, means * gaps * (1 - chances), counts.to(working_type(logits))
    return torch.stack([term.sum(-1) for term in terms]).cpu().sum(-1, dtype=torch.float64)


def _best(values: Tensor, count: int, dim: int) -> Tensor:
    if count >= values.shape[dim]:
        return torch.ones_like(values, dtype=torch.bool)
    return label_sets(values, Recipe(from_logits=True, min_size=count), dim)
