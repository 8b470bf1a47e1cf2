"""What the fits need to know of a matrix of rows. Each function is followed by the kernel that it launches."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels import arithmetic
from setvalued_torch.kernels.device_copies import on_device
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton.bracket import RankTest, passes
from setvalued_torch.kernels.triton.launch import Block, Kernel, as_float32
from setvalued_torch.kernels.triton.layout import INTERPRETED_ENTRIES, matrix_of, tiles_in
from setvalued_torch.kernels.triton.plan import Limits, Plan, bounds_plan, limits_of
from setvalued_torch.kernels.triton.rows import (
    INFINITY,
    Rows,
    column_of,
    count_of,
    is_inside,
    open_rows,
    score_of,
    tile_keys,
    true_labels,
)
from setvalued_torch.kernels.triton.search import bound_masks, bounds_of, is_possible
from setvalued_torch.kernels.triton.softmax import UNITS_IN_ONE, Softmax, over_frequency, probability_of, to_units
from setvalued_torch.kernels.triton.summary import IMPOSSIBLE, summary_of
from setvalued_torch.kernels.triton.wide_rows import scratch_for

VALUES_TOGETHER, WARPS = 1024, 8  # for one program of `_values_within`
LOWEST_EXPONENT = tl.constexpr(float(arithmetic.LOWEST))


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    matrix, tile, tiles = matrix_of(scores)
    dtypes = torch.int64, torch.float32, torch.int64
    tails, probabilities, ranks = (scores.new_empty(len(scores), dtype=dtype) for dtype in dtypes)
    plan = Plan(recipe.from_logits, total_is_one=recipe.total_is_one)
    arguments = (*matrix, labels.long().contiguous(), tails, probabilities, ranks, plan, tile)
    _label_standing.launch(scores.device, tiles, tile.warps, *arguments)
    return tails, probabilities, ranks


# The label's tail is the row's mass less the mass ranked above it.
@Kernel
def _label_standing(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    labels: Block, tails: Block, probabilities: Block, ranks: Block, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    label, key = true_labels(rows, labels)

    softmax = summary_of(rows, PLAN).softmax
    rank, above, total = _standing(rows, softmax, label, key)
    if PLAN.total_is_one:
        total = column_of(rows, UNITS_IN_ONE, tl.int64)

    tl.store(tails + rows.indices, total - above, rows.present)
    tl.store(probabilities + rows.indices, probability_of(softmax, key), rows.present)
    tl.store(ranks + rows.indices, rank, rows.present)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    matrix, tile, tiles = matrix_of(scores)
    values = scores.new_empty(len(scores), dtype=torch.float32)
    frequencies = None if recipe.frequencies is None else on_device(recipe.frequencies, scores.device)
    arguments = (*matrix, labels.long().contiguous(), values, frequencies, *limits_of(recipe))
    _label_conformity.launch(scores.device, tiles, tile.warps, *arguments, bounds_plan(recipe), tile)
    return values


# One label needs no search: count and sum those above it, and test it as a prediction's search would.
@Kernel
def _label_conformity(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    labels: Block, values: Block, frequencies: Block,
    min_size: tl.int32, max_size: tl.int32, floor_level: tl.float32, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    label, key = true_labels(rows, labels)

    softmax = summary_of(rows, PLAN).softmax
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


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    matrix, tile, tiles = matrix_of(scores)
    plan, values = bounds_plan(recipe), scores.new_empty(scores.shape, dtype=torch.float32)
    floors = scores.new_empty(len(scores), dtype=torch.int32) if plan.has_floor or plan.keeps_possible else None
    frequencies = None if recipe.frequencies is None else on_device(recipe.frequencies, scores.device)
    scratch = scratch_for(scores, matrix.classes, tiles, tile, plan)
    arguments = (*matrix, values, floors, scratch, frequencies, *limits_of(recipe), plan, tile)
    _contested.launch(scores.device, tiles, tile.warps, *arguments)
    return values, 0 if floors is None else int(floors.sum())


# The same steps as a prediction, but each label's conformity is stored instead of compared with a threshold.
@Kernel
def _contested(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    values: Block, floors: Block, scratch: Block, frequencies: Block,
    min_size: tl.int32, max_size: tl.int32, floor_level: tl.float32, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    summary = summary_of(rows, PLAN)
    bounds = bounds_of(rows, summary, scratch, Limits(min_size, max_size, floor_level), PLAN)

    floor_size = column_of(rows, 0, tl.int32)
    for start in range(0, rows.end, TILE.width):
        keys, columns, inside = tile_keys(rows, start), start + rows.lanes, is_inside(rows, start)
        in_floor, in_cap, bounds = bound_masks(bounds, keys, PLAN)
        own = over_frequency(probability_of(summary.softmax, keys), frequencies, columns, columns < classes)
        tl.store(values + rows.indices * classes + columns, tl.where(in_cap & ~in_floor, own, -1.0), inside)
        floor_size += count_of(in_floor & inside)
    if floors is not None:
        tl.store(floors + rows.indices, floor_size, rows.present)


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    """The values come in no fixed order."""
    flat = values.float().contiguous().view(-1)
    kept, counts = torch.empty_like(flat), flat.new_zeros(2, dtype=torch.int64)
    size = INTERPRETED_ENTRIES if flat.is_cpu else VALUES_TOGETHER
    arguments = (flat, len(flat), as_float32(low), as_float32(high), kept, counts, size)
    _values_within.launch(flat.device, tiles_in(len(flat), size), WARPS, *arguments)
    within, above = counts.tolist()
    return kept[:within], above


# Each program adds its two counts to the totals. The total before its addition says where it writes its values.
@Kernel
def _values_within(
    values: Block, count: tl.int64, low: tl.float32, high: tl.float32, kept: Block, counts: Block, SIZE: tl.constexpr
) -> None:
    places = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    loaded = tl.load(values + places, places < count, other=float("nan"))

    reaches = loaded >= tl.full((), low, tl.float32)
    is_within = reaches & (loaded <= tl.full((), high, tl.float32))
    within = tl.sum(is_within.to(tl.int32))

    first = tl.atomic_add(counts, within.to(tl.int64), sem="relaxed")
    tl.atomic_add(counts + 1, (tl.sum(reaches.to(tl.int32)) - within).to(tl.int64), sem="relaxed")
    tl.store(kept + first + tl.cumsum(is_within.to(tl.int32), 0) - 1, loaded, is_within)


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    matrix, tile, tiles = matrix_of(scores)
    values, plan = scores.new_empty(len(scores), dtype=torch.float32), Plan(from_logits, False, by_difficulty=True)
    _row_difficulty.launch(scores.device, tiles, tile.warps, *matrix, values, plan, tile)
    return values


# This is a prediction's own first pass, so the fitted edges meet the same bits later.
@Kernel
def _row_difficulty(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    values: Block, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    tl.store(values + rows.indices, summary_of(rows, PLAN).difficulty, rows.present)


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    matrix, tile, tiles = matrix_of(logits)
    by_row = logits.new_empty((len(logits), 4), dtype=torch.float32)
    arguments = (*matrix, labels.long().contiguous(), by_row, as_float32(inverse_temperature), Plan(True, False), tile)
    _gap_moments.launch(logits.device, tiles, tile.warps, *arguments)
    sums = by_row.sum(0, dtype=torch.float64).cpu()
    return sums / sums.new_tensor([1, inverse_temperature, inverse_temperature**2, 1])


# With x a logit's tempered gap to the best, the sums of eˣ, x·eˣ and x²·eˣ give the gap's mean and variance.
@Kernel
def _gap_moments(
    logits: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    labels: Block, by_row: Block, inverse_temperature: tl.float32, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(logits, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    own, best = score_of(true_labels(rows, labels)[1]), score_of(summary_of(rows, PLAN).best)

    total = column_of(rows, 0, tl.float32)
    first, second = total, total
    for start in range(0, rows.end, TILE.width):
        gaps = (score_of(tile_keys(rows, start)) - best) * inverse_temperature
        weights = tl.where(gaps > LOWEST_EXPONENT, tl.exp(gaps), 0.0)
        gaps = tl.maximum(gaps, LOWEST_EXPONENT)
        total += tl.sum(weights, 1, keep_dims=True)
        first += tl.sum(weights * gaps, 1, keep_dims=True)
        second += tl.sum(weights * gaps * gaps, 1, keep_dims=True)
    mean, counts = tl.div_rn(first, total), own > IMPOSSIBLE

    places = by_row + 4 * rows.indices
    tl.store(places, tl.where(counts, best - own, 0.0), rows.present)
    tl.store(places + 1, tl.where(counts, -mean, 0.0), rows.present)
    tl.store(places + 2, tl.where(counts, tl.div_rn(second, total) - mean * mean, 0.0), rows.present)
    tl.store(places + 3, tl.where(counts, 1.0, 0.0), rows.present)
