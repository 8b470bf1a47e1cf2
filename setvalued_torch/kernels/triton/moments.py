"""The sums that fit a temperature."""

import torch
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels import arithmetic
from setvalued_torch.kernels.triton.launch import Block, Kernel, single
from setvalued_torch.kernels.triton.layout import matrix_of
from setvalued_torch.kernels.triton.plan import Plan
from setvalued_torch.kernels.triton.rows import column_of, open_rows, score_of, tile_keys, true_labels
from setvalued_torch.kernels.triton.survey import IMPOSSIBLE, survey_of

LOWEST_EXPONENT = tl.constexpr(float(arithmetic.LOWEST))


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    matrix, tile, tiles = matrix_of(logits)
    by_row = logits.new_empty((len(logits), 4), dtype=torch.float32)
    arguments = (*matrix, labels.long().contiguous(), by_row, single(inverse_temperature), Plan(True, False), tile)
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
    own, best = score_of(true_labels(rows, labels)[1]), score_of(survey_of(rows, PLAN).best)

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
