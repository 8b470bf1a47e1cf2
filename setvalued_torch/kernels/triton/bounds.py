"""The floor and the cap, as tests and as cuts."""

from typing import NamedTuple

import triton
import triton.language as tl

from setvalued_torch.kernels.triton.bracket import RankTest
from setvalued_torch.kernels.triton.launch import Block
from setvalued_torch.kernels.triton.plan import Limits
from setvalued_torch.kernels.triton.rows import ABSENT, LOWEST, Rows
from setvalued_torch.kernels.triton.search import Cut, admitted, find_cut
from setvalued_torch.kernels.triton.survey import Survey
from setvalued_torch.kernels.triton.window import no_window


class Bounds(NamedTuple):
    floor: Cut
    cap: Cut


@triton.jit
def is_possible(keys: Block, PLAN: tl.constexpr) -> Block:
    """By the scores, since a probability can underflow to zero."""
    return keys > (LOWEST if PLAN.from_logits else 0)


@triton.jit
def bounds_of(rows: Rows, survey: Survey, spare: Block, limits: Limits, PLAN: tl.constexpr) -> Bounds:
    floor = Cut(survey.best, survey.best)  # never looked at
    cap, window = floor, no_window(rows)
    if PLAN.has_cap:
        cap, window = find_cut(rows, survey, RankTest(limits.max_size, None, None, None, None, None), spare, window)
    if PLAN.floor_by_mass:
        window = no_window(rows)  # the cap's was not weighed
    if PLAN.has_floor:
        test = RankTest(limits.min_size, limits.floor_level if PLAN.floor_by_mass else None, None, 0.0, 0.0, 0.0)
        floor, window = find_cut(rows, survey, test, spare, window)
    return Bounds(floor, cap)


@triton.jit
def within(bounds: Bounds, keys: Block, PLAN: tl.constexpr) -> tuple[Block, Block, Bounds]:
    """A tile's masks of the floor and of the cap, and the bounds for the next."""
    floor, cap = bounds
    in_floor, in_cap = keys < ABSENT, keys >= ABSENT
    if PLAN.has_floor:
        in_floor, floor = admitted(floor, keys)
    if PLAN.keeps_possible:
        in_floor |= is_possible(keys, PLAN)
    if PLAN.has_cap:
        in_cap, cap = admitted(cap, keys)
    return in_floor, in_cap, Bounds(floor, cap)
