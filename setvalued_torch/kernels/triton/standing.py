"""Where each row's true label stands, for the fits to an error. One label needs no search: count those above it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton.bounds import is_possible
from setvalued_torch.kernels.triton.bracket import RankTest, passes
from setvalued_torch.kernels.triton.launch import Block, Kernel
from setvalued_torch.kernels.triton.layout import matrix_of
from setvalued_torch.kernels.triton.plan import Plan, bounds_plan, limits_of
from setvalued_torch.kernels.triton.resident import on_device
from setvalued_torch.kernels.triton.rows import (
    INFINITY,
    Rows,
    column_of,
    count_of,
    open_rows,
    tile_keys,
    true_labels,
)
from setvalued_torch.kernels.triton.softmax import UNITS_IN_ONE, Softmax, over_frequency, probability_of, to_units
from setvalued_torch.kernels.triton.survey import survey_of


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    matrix, tile, tiles = matrix_of(scores)
    tails, chances, ranks = (scores.new_empty(len(scores), dtype=t) for t in (torch.int64, torch.float32, torch.int64))
    plan = Plan(recipe.from_logits, total_is_one=recipe.total_is_one)
    arguments = (*matrix, labels.long().contiguous(), tails, chances, ranks, plan, tile)
    _label_standing.launch(scores.device, tiles, tile.warps, *arguments)
    return tails, chances, ranks


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    matrix, tile, tiles = matrix_of(scores)
    values = scores.new_empty(len(scores), dtype=torch.float32)
    frequencies = None if recipe.frequencies is None else on_device(recipe.frequencies, scores.device)
    arguments = (*matrix, labels.long().contiguous(), values, frequencies, *limits_of(recipe))
    _label_conformity.launch(scores.device, tiles, tile.warps, *arguments, bounds_plan(recipe), tile)
    return values


# The label's tail is the row's mass less the mass ranked above it.
@Kernel
def _label_standing(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    labels: Block, tails: Block, chances: Block, ranks: Block, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    label, key = true_labels(rows, labels)

    softmax = survey_of(rows, PLAN).softmax
    rank, above, total = _standing(rows, softmax, label, key)
    if PLAN.total_is_one:
        total = column_of(rows, UNITS_IN_ONE, tl.int64)

    tl.store(tails + rows.indices, total - above, rows.present)
    tl.store(chances + rows.indices, probability_of(softmax, key), rows.present)
    tl.store(ranks + rows.indices, rank, rows.present)


# The label takes the very tests that a prediction's search puts to it.
@Kernel
def _label_conformity(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    labels: Block, values: Block, frequencies: Block,
    min_size: tl.int32, max_size: tl.int32, floor_level: tl.float32, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    label, key = true_labels(rows, labels)

    softmax = survey_of(rows, PLAN).softmax
    probability = probability_of(softmax, key)
    value = over_frequency(probability, frequencies, label, (label >= 0) & (label < classes))
    if PLAN.has_floor or PLAN.has_cap:
        rank, above, total = _standing(rows, softmax, label, key)
        if PLAN.has_cap:
            value = tl.where(rank <= max_size, value, -INFINITY)
        test = RankTest(min_size, floor_level if PLAN.floor_by_mass else None, None, 0.0, 0.0, 0.0)
        value = tl.where(passes(test, total, above, probability, rank), INFINITY, value)
    if PLAN.keeps_possible:
        value = tl.where(is_possible(key, PLAN), INFINITY, value)

    tl.store(values + rows.indices, value, rows.present)


@triton.jit
def _standing(rows: Rows, softmax: Softmax, label: Block, key: Block) -> tuple[Block, Block, Block]:
    """The label's rank from 1, the units ranked above it, and those of the whole row."""
    rank, above, total = column_of(rows, 1, tl.int32), column_of(rows, 0, tl.int64), column_of(rows, 0, tl.int64)
    for start in range(0, rows.end, rows.lanes.shape[1]):
        keys = tile_keys(rows, start)
        is_above = (keys > key) | ((keys == key) & (start + rows.lanes < label))
        units = to_units(probability_of(softmax, keys))
        rank += count_of(is_above)
        above += tl.sum(tl.where(is_above, units, 0), 1, keep_dims=True)
        total += tl.sum(units, 1, keep_dims=True)
    return rank, above, total
