"""A recipe applied to blocks: by tiles where rows are short, and by the exact loops wherever those leave a doubt."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import MassTest, pointwise_test, widened
from setvalued_torch.kernels.cpu.block import Block
from setvalued_torch.kernels.cpu.fits import row_difficulty
from setvalued_torch.kernels.cpu.loops import rows, sums, tiles
from setvalued_torch.kernels.cpu.loops.lanes import LANES
from setvalued_torch.kernels.cpu.masks import filled_mask
from setvalued_torch.kernels.noise import Draw, column_weights, seed_key
from setvalued_torch.kernels.recipe import Recipe

SHORT_ROW = 40  # up to here, comparing every label with every other beats a search
TILE_ROWS = 17 * LANES  # no power of two, at which a tile's lines would evict one another from the cache
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    call = _Call(recipe, FLOAT64 if scores.dtype == torch.float64 else FLOAT32, noise, strata)
    # A user's function runs on the user's thread.
    return filled_mask(call.fill, scores, dim, threaded=recipe.function is None)


class _Call:
    """What the blocks of one call share, as arrays of the working type."""

    def __init__(self, recipe: Recipe, real: np.dtype, noise: Tensor | Draw | None, strata: Tensor | None) -> None:
        self.recipe, self.real = recipe, real
        if recipe.threshold is not None:
            self.thresholds, self.frequencies = self._array(recipe.threshold), self._array(recipe.frequencies)
            self.noise = noise.detach().reshape(-1) if isinstance(noise, Tensor) else noise
            self.strata = None if strata is None else strata.cpu().numpy().reshape(-1)

    def fill(self, scores: Tensor, place: slice, sets: np.ndarray) -> None:
        recipe = self.recipe
        if not self._suits_tiles(scores):
            if sets.flags.c_contiguous:
                self._fill_exactly(scores, place, None, sets)
            else:
                sets[...] = self._fill_exactly(scores, place, None, np.empty(sets.shape, bool))
        elif len(doubtful := self._fill_by_tiles(scores := widened(scores), place, sets)):
            settled = np.empty((len(doubtful), sets.shape[1]), bool)
            sets[doubtful] = self._fill_exactly(torch.from_numpy(scores.numpy()[doubtful]), place, doubtful, settled)
        if recipe.shared_by == "stratum":
            assert self.strata is not None
            strata = self.strata[place]
            sets[(strata < 0) | (strata >= len(self.thresholds))] = True

    def _suits_tiles(self, scores: Tensor) -> bool:
        recipe, (count, classes) = self.recipe, scores.shape
        if count < LANES or self.real is FLOAT64 or recipe.function is not None or recipe.pointwise_error == 0:
            return False
        return classes <= SHORT_ROW or (scores.stride(0) == 1 and not recipe.ranks_labels())

    def _fill_exactly(self, scores: Tensor, place: slice, chosen: np.ndarray | None, sets: np.ndarray) -> np.ndarray:
        """`scores` are the `chosen` rows of the block at `place`, or all of them."""
        recipe, block = self.recipe, Block(scores, self.recipe)
        if recipe.threshold is None:
            (block.with_probabilities() if recipe.pointwise_error else block).floor(sets)
            return sets
        block.with_probabilities()
        levels = self._by_difficulty(block) if recipe.shared_by == "difficulty" else self._levels(place, chosen)
        if recipe.adaptive:
            is_prefix = recipe.shared_by != "class"
            test = MassTest(math.nan, recipe.min_size, None, recipe.penalty, recipe.total_is_one)
            noise = self._noise(block.scores, place, chosen)
            (block.mass_prefix if is_prefix else block.mass_by_class)(levels, noise, test, sets)
            if is_prefix and recipe.max_size is None and recipe.pointwise_error is None:
                return sets
        else:
            block.reaching(levels, self.frequencies, sets)
        if recipe.max_size is not None:
            sets &= block.top(recipe.max_size)
        if (floor := block.floor()) is not None:
            sets |= floor
        return sets

    def _fill_by_tiles(self, scores: Tensor, place: slice, sets: np.ndarray) -> np.ndarray:
        """Returns the doubtful rows."""
        recipe, values, (count, classes) = self.recipe, scores.numpy(), scores.shape
        levels = noise = np.ones(1, FLOAT32)
        odds_edges = frequencies = levels[:0]
        if recipe.threshold is not None:
            levels, frequencies = self._levels(place, None), self.frequencies
            noise = self._noise(values, place, None) if recipe.adaptive else noise
            odds_edges = self._odds_edges().astype(FLOAT32) if recipe.shared_by == "difficulty" else odds_edges
        tile, doubtful = np.zeros((classes, TILE_ROWS), FLOAT32), np.empty(count, bool)
        scratch = tile, np.zeros((classes + 1) * LANES, FLOAT32), np.empty(tile.shape, np.uint8)
        numbers = tuple(_plan(recipe, classes)), levels, odds_edges, frequencies, noise
        tiles.tiled_sets(FLOAT32)(values.T, *numbers, *scratch, sets.T.view(np.uint8), doubtful)
        return np.flatnonzero(doubtful)

    def _levels(self, place: slice, chosen: np.ndarray | None) -> np.ndarray:
        if self.recipe.shared_by != "stratum":
            return self.thresholds
        assert self.strata is not None
        return self.thresholds.take(self.strata[place] if chosen is None else self.strata[place][chosen], mode="clip")

    def _by_difficulty(self, block: Block) -> np.ndarray:
        """Each row's threshold. The probabilities at hand tell the level, unless the row is close to an edge."""
        levels = np.empty(len(block.scores), np.int64)
        if rows.difficulty_levels(self.real)(block.probabilities, self._odds_edges(), levels):
            doubtful = np.flatnonzero(levels < 0)
            difficulty = row_difficulty(torch.from_numpy(block.scores[doubtful]), self.recipe.from_logits)
            levels[doubtful] = self._array(self.recipe.edges).searchsorted(difficulty.numpy())
        return self.thresholds.take(levels, mode="clip")

    def _odds_edges(self) -> np.ndarray:
        return np.exp(self._array(self.recipe.edges).astype(FLOAT64).clip(-700, 80))

    def _noise(self, scores: np.ndarray, place: slice, chosen: np.ndarray | None) -> np.ndarray:
        if self.noise is None:
            return np.ones(1, self.real)
        if isinstance(self.noise, Draw):
            noise, start = np.empty(len(scores), self.real), int(self.noise.start) + place.start
            if scores.itemsize not in scores.strides:
                scores = np.ascontiguousarray(scores)
            offsets, digests = _NO_ROWS if chosen is None else chosen, np.empty(len(scores), np.int32)
            weights, key = _weights(scores.shape[1]), _key(self.noise.seed)
            sums.drawn_noise(self.real)(scores, weights, key, start, offsets, digests, noise)
            return noise
        given = np.ascontiguousarray(widened(self.noise).numpy()[place], self.real)
        return given if chosen is None else given[chosen]

    def _array(self, numbers: float | Tensor | None) -> np.ndarray:
        if isinstance(numbers, Tensor):
            return numbers.numpy().astype(self.real).reshape(-1)
        return np.array(() if numbers is None else (numbers,), self.real)


def _plan(recipe: Recipe, classes: int) -> tiles.Plan:
    weight, free_ranks = recipe.penalty or (0, 0)
    error = recipe.pointwise_error
    return tiles.Plan(
        from_logits=recipe.from_logits,
        ranks_labels=recipe.ranks_labels(),
        min_size=max(recipe.min_size, 1) if error else recipe.min_size,
        max_size=recipe.max_size or classes,
        pointwise_level=float(pointwise_test(error, 0, torch.float32).level) if error else 0.0,
        has_threshold=recipe.threshold is not None,
        by_class=recipe.shared_by == "class",
        adaptive=recipe.adaptive,
        weight=float(weight),
        free_ranks=float(free_ranks),
        total_is_one=recipe.total_is_one,
    )


_NO_ROWS = np.empty(0, np.int64)
_key = functools.lru_cache(16)(seed_key)


@functools.lru_cache(4)
def _weights(classes: int) -> np.ndarray:
    return column_weights(np.arange(classes)).astype(np.int32)
