"""A matrix of rows that fits the cache, and the masks that the exact loops make of it."""

import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import MassTest, pointwise_test, widened
from setvalued_torch.kernels.cpu.loops import rows
from setvalued_torch.kernels.recipe import Recipe


class Block:
    """Each method writes to `sets`, or to a new mask, and returns it. An unusable row comes out full."""

    def __init__(self, scores: Tensor, recipe: Recipe) -> None:
        self.tensor = widened(scores).contiguous()
        self.scores = self.probabilities = self.tensor.numpy()
        self.real, self.recipe = self.scores.dtype, recipe

    def with_probabilities(self) -> "Block":
        if self.recipe.from_logits:
            self.probabilities = self.tensor.softmax(-1).numpy()
        return self

    def top(self, size: int, sets: np.ndarray | None = None) -> np.ndarray:
        sets = self._mask(sets)
        rows.top(self.real)(self.scores, size, sets)
        return sets

    def floor(self, sets: np.ndarray | None = None) -> np.ndarray | None:
        """The labels that are in the set whatever the threshold, if there are any."""
        error, min_size = self.recipe.pointwise_error, self.recipe.min_size
        if error:
            test = pointwise_test(error, min_size, self.tensor.dtype)
            return self.mass_prefix(np.array([test.level], self.real), np.zeros(1, self.real), test, sets)
        if error is None:
            return self.top(min_size, sets) if min_size else None
        sets = self.top(min_size, sets)
        sets |= self.scores > (-math.inf if self.recipe.from_logits else 0)  # a probability can underflow to zero
        return sets

    def mass_prefix(
        self, levels: np.ndarray, noise: np.ndarray, test: MassTest, sets: np.ndarray | None = None
    ) -> np.ndarray:
        sets, (weight, free_ranks) = self._mask(sets), test.penalty or (0.0, 0.0)
        numbers = float(weight), float(free_ranks), test.total_is_one, test.min_size
        rows.mass_prefix(self.real)(
            self.scores, self.probabilities, levels, noise, *numbers, np.empty(sets.shape[1], self.real), sets
        )
        return sets

    def mass_by_class(self, levels: np.ndarray, noise: np.ndarray, test: MassTest, sets: np.ndarray) -> np.ndarray:
        weight, free_ranks = test.penalty or (0.0, 0.0)
        numbers = float(weight), float(free_ranks), test.total_is_one
        scratch, rising = np.empty((3, len(levels)), np.int64), np.argsort(self.scores)
        rows.mass_by_class(self.real)(self.scores, rising, self.probabilities, levels, noise, *numbers, scratch, sets)
        return sets

    def reaching(self, levels: np.ndarray, frequencies: np.ndarray, sets: np.ndarray) -> np.ndarray:
        values, by_class = self.probabilities, self.recipe.shared_by == "class"
        if self.recipe.function is not None:
            given = self.recipe.function(torch.from_numpy(values).clone())  # it may work in place
            values = given.detach().to(self.tensor.dtype).expand(values.shape).contiguous().numpy()
        rows.reaching(self.real)(
            self.probabilities, self.recipe.from_logits, values, frequencies, levels, by_class, sets
        )
        return sets

    def _mask(self, sets: np.ndarray | None) -> np.ndarray:
        return np.empty(self.scores.shape, bool) if sets is None else sets
