"""The sets of a recipe. All but those of APS and RAPS by class take one launch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.arithmetic import conformity, to_units, widened
from setvalued_torch.kernels.blocks import block_at, block_indices
from setvalued_torch.kernels.device_copies import by_row, first_position, on_device
from setvalued_torch.kernels.noise import Draw, drawn_noise, seed_key
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton.bracket import RankTest
from setvalued_torch.kernels.triton.fits import contested_conformity
from setvalued_torch.kernels.triton.launch import Block, Kernel, as_float32
from setvalued_torch.kernels.triton.layout import laid_out, tile_for, tiles_in
from setvalued_torch.kernels.triton.plan import Limits, limits_of, sets_plan
from setvalued_torch.kernels.triton.rows import Rows, column_of, is_inside, open_rows, tile_keys
from setvalued_torch.kernels.triton.search import admitted, bound_masks, bounds_of, find_cut
from setvalued_torch.kernels.triton.softmax import UNITS_IN_ONE, over_frequency, probability_of
from setvalued_torch.kernels.triton.summary import row_noise, summary_of
from setvalued_torch.kernels.triton.wide_rows import no_window, scratch_for


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    if recipe.adaptive and recipe.shared_by == "class":
        return _sets_by_sorting(scores, recipe, dim, noise)
    sets = scores.new_empty(scores.shape, dtype=torch.bool)
    if not sets.numel():
        return sets
    scores, layout = laid_out(scores, dim)
    device, plan = scores.device, sets_plan(recipe, isinstance(noise, Draw))
    tile, runs = tile_for(layout, device), layout.groups * layout.group_length
    tiles = runs * tiles_in(layout.run_length, tile.rows)
    scratch = scratch_for(scores, layout.classes, tiles, tile, plan)

    threshold, thresholds = 0.0, None
    if isinstance(recipe.threshold, Tensor) and recipe.threshold.ndim:
        thresholds = on_device(recipe.threshold, device)
    elif recipe.threshold is not None:
        threshold = as_float32(recipe.threshold)
    edges = on_device(recipe.edges, device) if plan.by_difficulty and recipe.edges is not None else None
    key, position, counter = 0, 0, None
    if plan.draws and isinstance(noise, Draw):
        key, (position, counter) = seed_key(noise.seed), first_position(noise, runs * layout.run_length, device)

    _label_sets.launch(
        device, tiles, tile.warps,
        scores, *layout, sets, scratch,
        threshold, thresholds, 0 if thresholds is None else len(thresholds),
        by_row(strata, torch.int64, device) if recipe.shared_by == "stratum" and strata is not None else None,
        edges, 0 if edges is None else len(edges),
        None if recipe.frequencies is None else on_device(recipe.frequencies, device),
        by_row(noise, torch.float32, device) if plan.adaptive and isinstance(noise, Tensor) else None,
        key, position, counter,
        *map(as_float32, recipe.penalty or (0, 0)), *limits_of(recipe), plan, tile,
    )  # fmt: skip
    return sets


# Summarise a few rows, find where their floor, cap and adaptive set end, and compare every label with those cuts and
# with its threshold. A row that fits in a tile is read once, and a wider one two or three times.
@Kernel
def _label_sets(
    scores: Block, classes: tl.int32, run_length: tl.int64, group_length: tl.int64, groups: tl.int64,
    class_stride: tl.int64, row_stride: tl.int64, run_stride: tl.int64, group_stride: tl.int64, behind: tl.int64,
    sets: Block, scratch: Block,
    threshold: tl.float32, thresholds: Block, threshold_count: tl.int32,
    strata: Block, edges: Block, edge_count: tl.int32, frequencies: Block,
    noise: Block, key: tl.int64, position: tl.int64, counter: Block,
    weight: tl.float32, free_ranks: tl.float32, min_size: tl.int32, max_size: tl.int32, floor_level: tl.float32,
    PLAN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    tiles_in_run = tl.cdiv(run_length.to(tl.int64), TILE.rows)
    run, tile = tl.program_id(0) // tiles_in_run, tl.program_id(0) % tiles_in_run
    run_scores = scores + run // group_length * group_stride + run % group_length * run_stride
    rows = open_rows(run_scores, tile, run_length, classes, row_stride, class_stride, TILE)
    numbers = run * run_length + rows.indices
    summary = summary_of(rows, PLAN)

    level, is_full = column_of(rows, threshold, tl.float32), ~summary.is_usable
    if strata is not None or edges is not None:
        group = _group_of(rows, numbers, summary.difficulty, strata, edges, edge_count)
        is_known = (group >= 0) & (group < threshold_count)
        level, is_full = tl.load(thresholds + group, is_known, other=0.0), is_full | ~is_known

    bounds = bounds_of(rows, summary, scratch, Limits(min_size, max_size, floor_level), PLAN)
    if PLAN.adaptive:
        if PLAN.draws:
            u = row_noise(tl.load(counter) + position + numbers, key, summary.digest)
        else:
            u = 1.0 if noise is None else tl.load(noise + numbers, rows.present, other=0.0)
        size, total = 0 if PLAN.has_floor else min_size, UNITS_IN_ONE if PLAN.total_is_one else None
        test = RankTest(size, level, total, u, column_of(rows, weight, tl.float32), free_ranks)
        cut, _ = find_cut(rows, summary, test, scratch, no_window(rows))

    for start in range(0, rows.end, TILE.width):
        keys, columns = tile_keys(rows, start), start + rows.lanes
        chosen, in_cap, bounds = bound_masks(bounds, keys, PLAN)
        if PLAN.adaptive:
            passed, cut = admitted(cut, keys)
            chosen |= passed & in_cap
        elif PLAN.has_threshold:
            values = over_frequency(probability_of(summary.softmax, keys), frequencies, columns, columns < classes)
            least = tl.load(thresholds + columns, columns < classes, other=0.0) if PLAN.by_class else level
            chosen |= (values >= least) & in_cap
        places = _places(rows, run * run_length, columns, None if TILE.classes_last else behind)
        tl.store(sets + places, chosen | is_full, is_inside(rows, start))


@triton.jit
def _group_of(rows: Rows, numbers: Block, difficulty: Block, strata: Block, edges: Block, edge_count: Block) -> Block:
    """Each row's stratum or level of difficulty, which is the index of its threshold."""
    if edges is None:
        group = tl.load(strata + numbers, rows.present, other=0)
    else:
        group = column_of(rows, 0, tl.int32)
        for edge in range(edge_count):
            group += (difficulty > tl.load(edges + edge)).to(tl.int32)
    return group


@triton.jit
def _places(rows: Rows, first: Block, columns: Block, behind: Block) -> Block:
    """The offsets of a tile in the contiguous mask, for a run of rows that begins at row number `first`."""
    if behind is None:
        places = (first + rows.indices) * rows.classes + columns
    else:
        places = (first // behind * rows.classes + columns) * behind + (first % behind + rows.indices)
    return places


def _sets_by_sorting(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None) -> Tensor:
    """APS and RAPS with a threshold for each class. Such a set can skip ranks, so it needs a sort."""
    chosen = label_sets(scores, recipe._replace(threshold=None, shared_by="all"), dim, None, None)  # the floor
    rows, done = scores.movedim(dim, -1), 0
    if isinstance(noise, Draw):
        position, counter = first_position(noise, rows.shape[:-1].numel(), scores.device)
        noise = Draw(noise.seed, counter + position)
    for index in block_indices(rows):
        block, destination = block_at(rows, index).contiguous(), chosen.movedim(dim, -1)[index]
        if isinstance(noise, Draw):
            u = drawn_noise(block, Draw(noise.seed, noise.start + done))
        else:
            u = block.new_ones(len(block)) if noise is None else noise[index].reshape(-1)
        destination |= _passing(block, recipe, u.to(block.device, torch.float32)).view(destination.shape)
        done += len(block)
    return chosen


def _passing(block: Tensor, recipe: Recipe, noise: Tensor) -> Tensor:
    assert isinstance(recipe.threshold, Tensor)
    order = (widened(block) + 0.0).argsort(dim=-1, descending=True, stable=True)  # the sum makes -0.0 a plain 0
    ranks = torch.arange(1, block.shape[1] + 1, device=block.device)
    # The probabilities are the kernels' own, which the thresholds were fitted to.
    ranked = contested_conformity(block, Recipe(recipe.from_logits))[0].gather(-1, order)
    units = to_units(ranked)
    total = UNITS_IN_ONE.value if recipe.total_is_one else units.sum(-1, keepdim=True)
    values = conformity(total - units.cumsum(-1) + units, ranked, ranks, noise.unsqueeze(-1), recipe.penalty)
    passed = values >= on_device(recipe.threshold, block.device)[order]
    if recipe.max_size is not None:
        passed &= ranks <= recipe.max_size
    return torch.empty_like(passed).scatter_(-1, order, passed)
