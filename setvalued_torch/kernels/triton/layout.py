"""Where the rows of a tensor lie in memory, and how many of them each program of a kernel takes."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

WIDEST_TILE = 4096  # the most classes that a program can hold, with their masses, without spilling registers
MOST_WARPS = 8  # with more, each thread gets fewer registers
PIXELS_TOGETHER = 32  # so many rows that are adjacent in memory make up one read of a warp
INTERPRETED_ENTRIES = 2**17  # large, since the interpreter's time depends on the count of operations, not their size
LOADED_TYPES = (torch.float32, torch.float16, torch.bfloat16)


class Layout(NamedTuple):
    """The rows as three nested levels, each with one stride: groups, runs in a group, and rows in a run."""

    classes: int
    run_length: int
    group_length: int
    groups: int
    class_stride: int
    row_stride: int
    run_stride: int
    group_stride: int
    behind: int
    """How many rows lie between two classes in a contiguous tensor of the same shape."""


class Tile(NamedTuple):
    """What a program holds at a time, and all that a kernel is told of the layout when it is compiled."""

    rows: int
    width: int
    is_wide: bool
    """Whether a row takes several tiles."""
    adjacent_classes: bool
    adjacent_rows: bool
    classes_last: bool
    warps: int


class Matrix(NamedTuple):
    """A block of rows, as the kernels of fits take it."""

    scores: Tensor
    rows: int
    classes: int
    row_stride: int
    class_stride: int


def laid_out(scores: Tensor, dim: int) -> tuple[Tensor, Layout]:
    """The scores and their layout. Only other types, and rows that need more than three strides, are copied."""
    if scores.dtype not in LOADED_TYPES:
        scores = scores.float()
    layout = _layout(scores.shape, scores.stride(), dim % scores.ndim)
    return laid_out(scores.contiguous(), dim) if layout is None else (scores, layout)


def layout_of(scores: Tensor, dim: int) -> tuple[torch.dtype, Layout]:
    """What `laid_out` would give, with no copy."""
    if scores.dtype in LOADED_TYPES and (layout := _layout(scores.shape, scores.stride(), dim % scores.ndim)):
        return scores.dtype, layout
    copy, layout = laid_out(torch.empty_strided(scores.shape, scores.stride(), dtype=scores.dtype, device="meta"), dim)
    return copy.dtype, layout


def matrix_of(scores: Tensor) -> tuple[Matrix, Tile, int]:
    """The matrix, the tile that one program takes of it, and the number of programs."""
    scores, layout = laid_out(scores, 1)
    tile = tile_for(layout, scores.device)
    matrix = Matrix(scores, len(scores), layout.classes, layout.row_stride, layout.class_stride)
    return matrix, tile, tiles_in(len(scores), tile.rows)


def tile_for(layout: Layout, device: torch.device) -> Tile:
    """The interpreter gets more rows in a tile than a GPU does, for speed. No result depends on that number."""
    tile = device_tile(layout)
    if device.type == "cpu":
        return tile._replace(rows=min(_power_of_two(layout.run_length), INTERPRETED_ENTRIES // tile.width))
    return tile


@functools.lru_cache(256)
def device_tile(layout: Layout) -> Tile:
    held, is_wide = min(_power_of_two(layout.classes), WIDEST_TILE), layout.classes > WIDEST_TILE
    width = held // 2 if is_wide else held  # a pass over a wide row needs more registers for each class
    adjacent_rows = layout.row_stride == 1 != layout.class_stride
    rows = max(1, 128 // held, min(PIXELS_TOGETHER, WIDEST_TILE // 2 // held) if adjacent_rows else 1)
    warps = min(max(1, rows * width // 256), MOST_WARPS)
    return Tile(rows, width, is_wide, layout.class_stride == 1, adjacent_rows, layout.behind == 1, warps)


def tiles_in(length: int, size: int) -> int:
    return -(-length // size)


@functools.lru_cache(256)
def _layout(shape: torch.Size, strides: tuple[int, ...], dim: int) -> Layout | None:
    # Dimensions before and after the classes are never merged, because the classes lie between them in the mask.
    levels = _merged(shape[:dim], strides[:dim]) + _merged(shape[dim + 1 :], strides[dim + 1 :])
    if len(levels) > 3:
        return None
    (groups, group_stride), (group_length, run_stride), (run_length, row_stride) = ([(1, 0)] * 3 + levels)[-3:]
    behind = math.prod(shape[dim + 1 :])
    return Layout(
        shape[dim], run_length, group_length, groups, strides[dim], row_stride, run_stride, group_stride, behind
    )


def _merged(shape: tuple[int, ...], strides: tuple[int, ...]) -> list[tuple[int, int]]:
    """The lengths and strides of as few dimensions as list the same places in the same order."""
    levels: list[tuple[int, int]] = []
    for length, stride in zip(shape, strides, strict=True):
        if length != 1:
            outer = levels.pop()[0] if levels and levels[-1][1] == length * stride else 1
            levels.append((outer * length, stride))
    return levels


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()
