"""A recipe as a kernel takes it: its form, which is compiled in, and its numbers, which are arguments."""

from typing import NamedTuple

import torch

from setvalued_torch.kernels.arithmetic import pointwise_test
from setvalued_torch.kernels.recipe import Recipe, SupportedFields
from setvalued_torch.kernels.triton.launch import as_float32

FUSED_FIELDS = SupportedFields(
    "from_logits threshold min_size pointwise_error max_size adaptive penalty total_is_one shared_by edges frequencies"
)


class Plan(NamedTuple):
    """What a kernel is compiled for. Each distinct plan is another compilation."""

    from_logits: bool
    needs_mass: bool = True
    """Whether probabilities are needed, or the order of the scores is enough."""
    has_floor: bool = False
    floor_by_mass: bool = False
    keeps_possible: bool = False
    """A point-wise error of 0: the floor holds every label that has any chance."""
    has_cap: bool = False
    has_threshold: bool = False
    adaptive: bool = False
    total_is_one: bool = False
    by_class: bool = False
    by_difficulty: bool = False
    draws: bool = False


class Limits(NamedTuple):
    """The numbers of the floor and the cap."""

    min_size: int
    max_size: int
    floor_level: float


def bounds_plan(recipe: Recipe) -> Plan:
    """The floor and the cap alone."""
    return Plan(
        recipe.from_logits,
        has_floor=bool(recipe.min_size or recipe.pointwise_error),
        floor_by_mass=bool(recipe.pointwise_error),
        keeps_possible=recipe.pointwise_error == 0,
        has_cap=recipe.max_size is not None,
    )


def sets_plan(recipe: Recipe, draws: bool) -> Plan:
    if recipe.threshold is None:
        return bounds_plan(recipe)._replace(needs_mass=bool(recipe.pointwise_error), has_cap=False)
    bounds = bounds_plan(recipe)
    if recipe.adaptive and recipe.shared_by != "class" and not (bounds.floor_by_mass or bounds.has_cap):
        bounds = bounds._replace(has_floor=False)  # the search for the adaptive set applies `min_size` itself
    return bounds._replace(
        has_threshold=True,
        adaptive=recipe.adaptive,
        total_is_one=recipe.adaptive and recipe.total_is_one,
        by_class=recipe.shared_by == "class",
        by_difficulty=recipe.shared_by == "difficulty",
        draws=recipe.adaptive and draws,
    )


def limits_of(recipe: Recipe) -> Limits:
    if not recipe.pointwise_error:
        return Limits(recipe.min_size, recipe.max_size or 0, 0.0)
    test = pointwise_test(recipe.pointwise_error, recipe.min_size, torch.float32)
    return Limits(test.min_size, recipe.max_size or 0, as_float32(test.level))
