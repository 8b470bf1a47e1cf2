"""What the blocks of one call share: its thresholds, strata and noise, as arrays of the working type."""

import functools

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import widened
from setvalued_torch.kernels.cpu.fits import row_difficulty
from setvalued_torch.kernels.cpu.loops import rows as row_loops
from setvalued_torch.kernels.cpu.loops import sums
from setvalued_torch.kernels.noise import Draw, host_weights, seed_key
from setvalued_torch.kernels.recipe import Recipe

Rows = slice | np.ndarray
"""Some of the call's rows, by their numbers in row-major order."""

_NO_ROWS = np.empty(0, np.int64)


class CallArrays:
    def __init__(self, recipe: Recipe, real: np.dtype, noise: Tensor | Draw | None, strata: Tensor | None) -> None:
        self.recipe, self.real = recipe, real
        self.thresholds = self._array(recipe.threshold)
        self._noise = _flat(widened(noise)) if isinstance(noise, Tensor) else noise
        self._strata = _flat(strata) if strata is not None and recipe.shared_by == "stratum" else None
        self._is_unknown = None
        if (
            self._strata is not None
            and (is_unknown := (self._strata < 0) | (self._strata >= len(self.thresholds))).any()
        ):
            self._is_unknown = is_unknown

    def levels(self, rows: Rows) -> np.ndarray:
        """With strata, a threshold for each row. Otherwise the recipe's thresholds as they are."""
        return self.thresholds if self._strata is None else self.thresholds.take(self._strata[rows], mode="clip")

    def levels_by_difficulty(self, scores: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Each row's threshold. Its probabilities tell its difficulty, which near an edge is computed again exactly."""
        levels = np.empty(len(scores), np.int64)
        if row_loops.difficulty_levels(self.real)(probabilities, self.odds_edges(), levels):
            doubtful = np.flatnonzero(levels < 0)
            difficulty = row_difficulty(torch.from_numpy(scores[doubtful]), self.recipe.from_logits)
            levels[doubtful] = self._array(self.recipe.edges).searchsorted(difficulty.numpy())
        return self.thresholds.take(levels, mode="clip")

    def frequencies(self) -> np.ndarray:
        """One for each class, or an empty array."""
        return self._array(self.recipe.frequencies)

    def odds_edges(self) -> np.ndarray:
        """The edges between levels of difficulty, which are log-odds, as odds."""
        return np.exp(self._array(self.recipe.edges).astype(np.float64).clip(-700, 80))

    def noise(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """The random number u of each row, or a single 1 if the rule is not randomised."""
        if self._noise is None:
            return self._array(1.0)
        if not isinstance(self._noise, Draw):
            return np.ascontiguousarray(self._noise[rows], self.real)
        scores = scores if scores.itemsize in scores.strides else scores.copy()
        (count, classes), (seed, start) = scores.shape, self._noise
        first, offsets = (rows.start, _NO_ROWS) if isinstance(rows, slice) else (0, rows)
        digests, drawn = np.empty(count, np.int32), np.empty(count, scores.dtype)
        weights = host_weights(classes)
        sums.drawn_noise(scores.dtype)(scores, weights, _key(seed), int(start) + first, offsets, digests, drawn)
        return drawn

    def fill_unknown_strata(self, rows: slice, sets: np.ndarray) -> None:
        if self._is_unknown is not None:
            sets[self._is_unknown[rows]] = True

    def _array(self, numbers: float | Tensor | None) -> np.ndarray:
        if numbers is None or isinstance(numbers, (float, int)):
            return np.array(() if numbers is None else (numbers,), self.real)
        return numbers.numpy().astype(self.real).reshape(-1)


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu).reshape(-1)


_key = functools.lru_cache(16)(seed_key)
