"""Each row's difficulty, for the fit of the edges between its levels."""

import torch
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.triton.launch import Block, Kernel
from setvalued_torch.kernels.triton.layout import matrix_of
from setvalued_torch.kernels.triton.plan import Plan
from setvalued_torch.kernels.triton.rows import open_rows
from setvalued_torch.kernels.triton.survey import survey_of


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    matrix, tile, tiles = matrix_of(scores)
    values, plan = scores.new_empty(len(scores), dtype=torch.float32), Plan(from_logits, False, by_difficulty=True)
    _row_difficulty.launch(scores.device, tiles, tile.warps, *matrix, values, plan, tile)
    return values


# The survey that a prediction makes has the difficulty in it.
@Kernel
def _row_difficulty(
    scores: Block, count: tl.int64, classes: tl.int32, row_stride: tl.int64, class_stride: tl.int64,
    values: Block, PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    rows = open_rows(scores, tl.program_id(0), count, classes, row_stride, class_stride, TILE)
    tl.store(values + rows.indices, survey_of(rows, PLAN).difficulty, rows.present)
