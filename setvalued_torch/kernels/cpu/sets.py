"""The sets of any recipe on the CPU, block by block.

Many short rows are done in tiles, sixteen rows at a time. That rounds differently, so each row that is too close to
call there is done again by the exact row-by-row loops, which also serve all other shapes.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import MassTest, pointwise_test, widened
from setvalued_torch.kernels.cpu.block import Block
from setvalued_torch.kernels.cpu.buffers import filled_mask
from setvalued_torch.kernels.cpu.call import CallArrays, Rows
from setvalued_torch.kernels.cpu.fits import FLOAT32, SHORT_ROW
from setvalued_torch.kernels.cpu.loops import tiles
from setvalued_torch.kernels.cpu.loops.lanes import LANES
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe, SupportedFields

TILE_FIELDS = SupportedFields(
    "from_logits threshold min_size pointwise_error max_size adaptive penalty total_is_one shared_by edges frequencies"
)
WORTH_TILES = 384  # the fewest rows for which tiles are faster
TILE_ROWS = 17 * LANES  # not a power of two, or a tile's lines would evict one another from the cache
FLOAT64 = np.dtype(np.float64)


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    call = CallArrays(recipe, FLOAT64 if scores.dtype == torch.float64 else FLOAT32, noise, strata)
    return filled_mask(partial(_fill, call), scores, dim, threaded=recipe.function is None)


def _fill(call: CallArrays, scores: Tensor, rows: slice, sets: np.ndarray) -> None:
    if len(sets) >= WORTH_TILES and _suits_tiles(call.recipe, scores):
        values = widened(scores).numpy()
        if len(doubtful := _fill_by_tiles(call, values, rows, sets)):
            sets[doubtful] = _by_rows(call, torch.from_numpy(values[doubtful]), rows.start + doubtful)
    elif sets.flags.c_contiguous:
        _by_rows(call, scores, rows, sets)
    else:
        sets[...] = _by_rows(call, scores, rows)
    call.fill_unknown_strata(rows, sets)


def _by_rows(call: CallArrays, scores: Tensor, rows: Rows, sets: np.ndarray | None = None) -> np.ndarray:
    """The exact sets: (labels that pass ∩ cap) ∪ floor."""
    recipe = call.recipe
    block = Block(scores, recipe, with_softmax=recipe.threshold is not None or bool(recipe.pointwise_error))
    sets = block.new_mask() if sets is None else sets
    if recipe.threshold is None:
        block.floor(sets)
        return sets

    by_difficulty = recipe.shared_by == "difficulty"
    levels = call.levels_by_difficulty(block.scores, block.probabilities) if by_difficulty else call.levels(rows)
    if recipe.adaptive:
        test = MassTest(math.nan, recipe.min_size, None, recipe.penalty, recipe.total_is_one)
        is_prefix = recipe.shared_by != "class"
        (block.mass_prefix if is_prefix else block.mass_by_class)(levels, call.noise(block.scores, rows), test, sets)
        if is_prefix and recipe.max_size is None and recipe.pointwise_error is None:
            return sets  # `mass_prefix` has applied `min_size` itself
    else:
        block.reaching(levels, call.frequencies(), sets)
    if recipe.max_size is not None:
        sets &= block.top(recipe.max_size)
    if (floor := block.floor()) is not None:
        sets |= floor
    return sets


def _suits_tiles(recipe: Recipe, scores: Tensor) -> bool:
    if scores.dtype == torch.float64 or not TILE_FIELDS.cover(recipe) or recipe.pointwise_error == 0:
        return False
    are_pixels = scores.stride(0) == 1
    return scores.shape[1] <= SHORT_ROW or (are_pixels and not recipe.ranks_labels())


def _fill_by_tiles(call: CallArrays, scores: np.ndarray, rows: slice, sets: np.ndarray) -> np.ndarray:
    """Writes the sets, and returns the indices of the rows that were too close to call."""
    recipe, (count, classes) = call.recipe, scores.shape
    one = np.ones(1, FLOAT32)
    levels = one if recipe.threshold is None else call.levels(rows)
    odds_edges = call.odds_edges().astype(FLOAT32) if recipe.shared_by == "difficulty" else one[:0]
    noise = call.noise(scores, rows) if recipe.adaptive else one
    numbers = tuple(_plan(recipe, classes)), levels, odds_edges, call.frequencies(), noise
    tile, doubtful = np.zeros((classes, TILE_ROWS), FLOAT32), np.empty(count, bool)
    scratch = tile, np.zeros((classes + 1) * LANES, FLOAT32), np.empty(tile.shape, np.uint8)
    tiles.tiled_sets(FLOAT32)(scores.T, *numbers, *scratch, sets.T.view(np.uint8), doubtful)
    return doubtful.nonzero()[0]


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
