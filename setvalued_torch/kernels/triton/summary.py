"""The first pass over a row. It finds the best score, the softmax, the difficulty and the digest for the noise."""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels import arithmetic, noise
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.rows import (
    ABSENT,
    HIGHEST,
    INFINITY,
    LOWEST,
    Rows,
    column_of,
    is_inside,
    key_of,
    score_of,
    tile_scores,
)
from setvalued_torch.kernels.triton.softmax import Exponentials, Softmax, with_tile

IMPOSSIBLE = tl.constexpr(arithmetic.IMPOSSIBLE)
OFFSET = tl.constexpr(noise.OFFSET)
NOISE_STEP = tl.constexpr(noise.NOISE_STEP)


class RowSummary(NamedTuple):
    best: Block
    is_usable: Block
    softmax: Softmax
    digest: Block
    difficulty: Block


@triton.jit
def summary_of(rows: Rows, PLAN: tl.constexpr) -> RowSummary:
    best, digest = column_of(rows, ABSENT, tl.int32), column_of(rows, 0, tl.uint32)
    everyone = Exponentials(column_of(rows, -INFINITY, tl.float32), column_of(rows, 0, tl.float32))
    others = everyone
    for start in range(0, rows.end, rows.lanes.shape[1]):
        scores = tile_scores(rows, start)
        keys = key_of(scores, is_inside(rows, start))
        tile_best = tl.max(keys, 1, keep_dims=True)
        if PLAN.from_logits and PLAN.needs_mass:
            everyone = with_tile(everyone, score_of(keys), score_of(tile_best))
        if PLAN.by_difficulty:
            others = _with_all_but_best(others, rows.lanes, keys, tile_best, best, PLAN.from_logits)
        if PLAN.draws:
            digest += tile_digest(scores, start + rows.lanes)
        best = tl.maximum(best, tile_best)

    is_usable = (best > LOWEST) & (best < HIGHEST)
    if PLAN.from_logits:
        softmax = Softmax(everyone.peak, tl.where(is_usable, tl.div_rn(1.0, everyone.total), float("nan")))
    else:
        softmax = ()  # type: ignore[assignment]
    odds = (others.peak - _logit_of(best, PLAN.from_logits)) + tl.log(others.total)
    difficulty = tl.where(is_usable & (odds > IMPOSSIBLE), odds, IMPOSSIBLE)
    return RowSummary(best, is_usable, softmax, digest, difficulty)


@triton.jit
def _with_all_but_best(
    others: Exponentials, lanes: Block, keys: Block, tile_best: Block, earlier_best: Block, FROM_LOGITS: tl.constexpr
) -> Exponentials:
    """Add a tile to the sum over all labels but the best. The lower of its best and the earlier best is added too."""
    place = tl.min(tl.where(keys == tile_best, lanes, lanes.shape[1]), 1, keep_dims=True)
    logits = _logit_of(tl.where(lanes == place, tl.minimum(tile_best, earlier_best), keys), FROM_LOGITS)
    return with_tile(others, logits, tl.max(logits, 1, keep_dims=True))


@triton.jit
def _logit_of(keys: Block, FROM_LOGITS: tl.constexpr) -> Block:
    if FROM_LOGITS:
        logits = score_of(keys)
    else:  # NVIDIA's logarithm takes a subnormal for 0
        probabilities = score_of(tl.maximum(keys, 0))
        is_tiny = probabilities < 2.0**-100
        logits = tl.log(probabilities * tl.where(is_tiny, 2.0**64, 1.0)) - tl.where(is_tiny, 44.3614195558365, 0.0)
    return logits


@triton.jit
def _hash_round(word: Block, key: Block) -> Block:
    word = word.to(tl.uint32) + tl.cast(key, tl.uint32)
    word = (word >> 16) | (word << 16)
    return word * (2 * word + 1)


@triton.jit
def _three_rounds(word: Block, first: Block, second: Block) -> Block:
    return _hash_round(_hash_round(_hash_round(word, first), second), OFFSET)


@triton.jit
def tile_digest(scores: Block, columns: Block) -> Block:
    """A tile's part of `noise.row_digests`. Places outside the row are read as 0, which adds nothing."""
    bits = scores.to(tl.int32, bitcast=True)
    weights = (_three_rounds(columns, OFFSET, OFFSET) >> 3) * 2 + 1
    return tl.sum((bits + (bits >> 16)).to(tl.uint32) * weights, 1, keep_dims=True)


@triton.jit
def row_noise(positions: Block, seed_key: Block, digests: Block) -> Block:
    """Each row's u, with the same bits as `noise.drawn_noise` gives."""
    word = _three_rounds(_three_rounds(positions, OFFSET, seed_key), digests, OFFSET)
    return (word >> 8).to(tl.float32) * NOISE_STEP
