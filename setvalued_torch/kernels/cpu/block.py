"""A matrix of rows that fits the cache, with a method for each row-by-row loop that makes a mask of it."""

import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import MassTest, pointwise_test
from setvalued_torch.kernels.cpu.buffers import packed, softmax_of
from setvalued_torch.kernels.cpu.loops import rows
from setvalued_torch.kernels.recipe import Recipe


class Block:
    """Each method writes to `sets`, or to a new mask, and returns it. An unusable row comes out full."""

    def __init__(self, scores: Tensor, recipe: Recipe, with_softmax: bool = True) -> None:
        self.tensor = tensor = packed(scores)
        self.scores = tensor.numpy()
        self.probabilities = softmax_of(tensor) if with_softmax and recipe.from_logits else self.scores
        self.real, self.recipe = self.scores.dtype, recipe

    def new_mask(self) -> np.ndarray:
        return np.empty(self.scores.shape, bool)

    def top(self, size: int, sets: np.ndarray | None = None) -> np.ndarray:
        sets = self.new_mask() if sets is None else sets
        rows.top(self.real)(self.scores, size, sets)
        return sets

    def floor(self, sets: np.ndarray | None = None) -> np.ndarray | None:
        """The labels that are in the set whatever the threshold, if there are any."""
        error, min_size = self.recipe.pointwise_error, self.recipe.min_size
        if error:
            test = pointwise_test(error, min_size, self.tensor.dtype)
            level, noise = np.array((test.level,), self.real), np.zeros(1, self.real)
            return self.mass_prefix(level, noise, test, self.new_mask() if sets is None else sets)
        if error is None:
            return self.top(min_size, sets) if min_size else None
        sets = self.top(min_size, sets)
        sets |= self.scores > (-math.inf if self.recipe.from_logits else 0)  # by score: a probability can underflow
        return sets

    def mass_prefix(self, levels: np.ndarray, noise: np.ndarray, test: MassTest, sets: np.ndarray) -> np.ndarray:
        """The labels that pass `test`, with a level and a noise for each row, or one for all."""
        weight, free_ranks = test.penalty or (0.0, 0.0)
        numbers = float(weight), float(free_ranks), test.total_is_one, test.min_size
        scratch = np.empty(sets.shape[1], self.real)
        rows.mass_prefix(self.real)(self.scores, self.probabilities, levels, noise, *numbers, scratch, sets)
        return sets

    def mass_by_class(self, levels: np.ndarray, noise: np.ndarray, test: MassTest, sets: np.ndarray) -> np.ndarray:
        """The labels that pass `test`, with a level for each class."""
        weight, free_ranks = test.penalty or (0.0, 0.0)
        numbers = float(weight), float(free_ranks), test.total_is_one
        scratch, rising = np.empty((3, len(levels)), np.int64), np.argsort(self.scores)
        rows.mass_by_class(self.real)(self.scores, rising, self.probabilities, levels, noise, *numbers, scratch, sets)
        return sets

    def reaching(self, levels: np.ndarray, frequencies: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """The labels whose conformity is at least their level, for a recipe that is not adaptive."""
        values, by_class = self.probabilities, self.recipe.shared_by == "class"
        if self.recipe.function is not None:
            given = self.recipe.function(torch.from_numpy(values).clone())  # a copy, since it may work in place
            values = given.detach().to(self.tensor.dtype).expand(values.shape).contiguous().numpy()
        rows.reaching(self.real)(
            self.probabilities, self.recipe.from_logits, values, frequencies, levels, by_class, sets
        )
        return sets
