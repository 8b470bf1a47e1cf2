"""Every label's conformity, for the fits to a size and to F-beta."""

import torch
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton.bounds import bounds_of, within
from setvalued_torch.kernels.triton.launch import Block, Kernel
from setvalued_torch.kernels.triton.layout import matrix_of
from setvalued_torch.kernels.triton.plan import Limits, bounds_plan, limits_of
from setvalued_torch.kernels.triton.resident import on_device
from setvalued_torch.kernels.triton.rows import column_of, count_of, is_inside, open_rows, tile_keys
from setvalued_torch.kernels.triton.softmax import over_frequency, probability_of
from setvalued_torch.kernels.triton.survey import survey_of
from setvalued_torch.kernels.triton.window import spare_for


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    matrix, tile, tiles = matrix_of(scores)
    plan, values = bounds_plan(recipe), scores.new_empty(scores.shape, dtype=torch.float32)
    floors = scores.new_empty(len(scores), dtype=torch.int32) if plan.has_floor or plan.keeps_possible else None
    frequencies = None if recipe.frequencies is None else on_device(recipe.frequencies, scores.device)
    spare = spare_for(scores, matrix.classes, tiles, tile, plan)
    arguments = (*matrix, values, floors, spare, frequencies, *limits_of(recipe), plan, tile)
    _contested.launch(scores.device, tiles, tile.warps, *arguments)
    return values, 0 if floors is None else int(floors.sum())


# The steps of a prediction, up to the comparison with a threshold.
@Kernel
def _contested(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    values: Block, floors: Block, spare: Block, frequencies: Block,
    min_size: tl.int32, max_size: tl.int32, floor_level: tl.float32, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    survey = survey_of(rows, PLAN)
    bounds = bounds_of(rows, survey, spare, Limits(min_size, max_size, floor_level), PLAN)

    floor_size = column_of(rows, 0, tl.int32)
    for start in range(0, rows.end, TILE.width):
        keys, columns, inside = tile_keys(rows, start), start + rows.lanes, is_inside(rows, start)
        in_floor, in_cap, bounds = within(bounds, keys, PLAN)
        own = over_frequency(probability_of(survey.softmax, keys), frequencies, columns, columns < classes)
        tl.store(values + rows.indices * classes + columns, tl.where(in_cap & ~in_floor, own, -1.0), inside)
        floor_size += count_of(in_floor & inside)
    if floors is not None:
        tl.store(floors + rows.indices, floor_size, rows.present)
