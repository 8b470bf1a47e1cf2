"""Read rows tile by tile, and turn their scores into keys: integers in the same order.

Keys compare exactly on any hardware, subnormal or not, and a range of them can be halved only 32 times.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.layout import WIDEST_TILE

INFINITY = tl.constexpr(float("inf"))
HIGHEST = tl.constexpr(0x7F800000)  # the key of +inf, and of NaN
LOWEST = tl.constexpr(-0x7F800000)  # the key of -inf
SLOTS = tl.constexpr(WIDEST_TILE)  # the most labels that a sample or a window of a wide row can hold
ABSENT = tl.constexpr(-0x7F800001)  # the key of a place that holds no score


class Rows(NamedTuple):
    """One program's rows. A pass over them is `for start in range(0, rows.end, rows.lanes.shape[1])`."""

    indices: Block
    present: Block
    starts: Block
    classes: Block
    class_stride: Block
    lanes: Block
    end: Block
    held: tuple[Block, ...]
    """The scores, if a row fits in one tile, so that they are read only once. An empty tuple for wider rows."""


@triton.jit
def open_rows(
    scores: Block, tile: Block, count: Block, classes: Block, row_stride: Block, class_stride: Block, TILE: tl.constexpr
) -> Rows:
    """The `TILE.rows` rows from row number `tile * TILE.rows` on, out of `count`."""
    indices = tl.cast(tile, tl.int64) * TILE.rows + tl.arange(0, TILE.rows)[:, None]
    starts = scores + (indices if TILE.adjacent_rows else indices * row_stride)
    stride, lanes = 1 if TILE.adjacent_classes else class_stride, tl.arange(0, TILE.width)[None, :]
    rows = Rows(indices, indices < count, starts, classes, stride, lanes, classes, ())
    if not TILE.is_wide:
        rows = Rows(indices, rows.present, starts, classes, stride, lanes, 1, (tile_scores(rows, 0),))
    return rows


@triton.jit
def is_inside(rows: Rows, start: Block) -> Block:
    return rows.present & (rows.lanes < rows.classes - start)


@triton.jit
def scores_at(rows: Rows, start: Block, columns: Block, mask: Block) -> Block:
    """At `start + columns`, as float32, and 0 outside the mask."""
    places = rows.starts + tl.cast(start, tl.int64) * rows.class_stride + columns.to(tl.int64) * rows.class_stride
    loaded = tl.load(places, mask, other=0.0)
    if loaded.dtype == tl.bfloat16:  # by its bits, since the interpreter's conversion is wrong for subnormals
        loaded = (loaded.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    return loaded.to(tl.float32)


@triton.jit
def tile_scores(rows: Rows, start: Block) -> Block:
    return scores_at(rows, start, rows.lanes, is_inside(rows, start)) if len(rows.held) == 0 else rows.held[0]


@triton.jit
def tile_keys(rows: Rows, start: Block) -> Block:
    return key_of(tile_scores(rows, start), is_inside(rows, start))


@triton.jit
def true_labels(rows: Rows, labels: Block) -> tuple[Block, Block]:
    """Each row's label, and its key."""
    label = tl.load(labels + rows.indices, rows.present, other=0)
    is_class = rows.present & (label >= 0) & (label < rows.classes)
    return label, key_of(scores_at(rows, 0, label, is_class), is_class)


@triton.jit
def key_of(scores: Block, mask: Block) -> Block:
    """Both zeros get the same key, NaN gets that of +inf, and a place outside `mask` gets `ABSENT`."""
    bits = scores.to(tl.int32, bitcast=True)
    size = bits & 0x7FFFFFFF
    return tl.where(mask, tl.where(size > HIGHEST, HIGHEST, tl.where(bits < 0, -size, size)), ABSENT)


@triton.jit
def score_of(keys: Block) -> Block:
    """An absent score is -inf."""
    return tl.where(keys < 0, tl.minimum(-keys, HIGHEST) | -(2**31), keys).to(tl.float32, bitcast=True)


@triton.jit
def column_of(rows: Rows, value: Block, TYPE: tl.constexpr) -> Block:
    return tl.full(rows.indices.shape, value, TYPE)


@triton.jit
def count_of(mask: Block) -> Block:
    return tl.sum(mask.to(tl.int32), 1, keep_dims=True)


@triton.jit
def is_any(column: Block) -> Block:
    return tl.max(tl.max(column.to(tl.int32), 1), 0) > 0
