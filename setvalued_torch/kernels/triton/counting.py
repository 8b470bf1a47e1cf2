"""A counting pass of the size quantile: how many values lie above a bracket, and which lie within it."""

import torch
import triton.language as tl
from torch import Tensor

from setvalued_torch.kernels.triton.launch import Block, Kernel, single
from setvalued_torch.kernels.triton.layout import INTERPRETED_ENTRIES, tiles_in

VALUES_TOGETHER, WARPS = 1024, 8


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    """Those within come in no fixed order."""
    flat = values.float().contiguous().view(-1)
    kept, counts = torch.empty_like(flat), flat.new_zeros(2, dtype=torch.int64)
    size = INTERPRETED_ENTRIES if flat.is_cpu else VALUES_TOGETHER
    arguments = (flat, len(flat), single(low), single(high), kept, counts, size)
    _values_within.launch(flat.device, tiles_in(len(flat), size), WARPS, *arguments)
    within, above = counts.tolist()
    return kept[:within], above


# Each program adds its two counts to the totals, which also books the places for the values that it keeps.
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
