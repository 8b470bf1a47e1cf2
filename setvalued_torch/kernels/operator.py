"""The sets as one operator of PyTorch's, so that a compiled model calls the same kernels as an eager one.

Fitted numbers go in as tensors on the host, so a new fit needs no new graph.
"""

import torch
from torch import Tensor

from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Penalty, Recipe, SupportedFields

OPERATOR_FIELDS = SupportedFields(
    "from_logits threshold min_size pointwise_error max_size adaptive penalty total_is_one shared_by edges frequencies"
)
_NAME = "setvalued::label_sets"


def sets_by_operator(
    scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None
) -> Tensor:
    """For a recipe that `OPERATOR_FIELDS` cover."""
    threshold, (weight, free_ranks) = recipe.threshold, recipe.penalty or (None, None)
    seed, start = noise if isinstance(noise, Draw) else (0, None)
    return torch.ops.setvalued.label_sets.default(
        scores,
        dim,
        recipe.from_logits,
        threshold if isinstance(threshold, Tensor) else None,
        None if isinstance(threshold, Tensor) else threshold,
        recipe.min_size,
        recipe.pointwise_error,
        recipe.max_size,
        recipe.adaptive,
        _as_tensor(weight, torch.float64),
        _as_tensor(free_ranks, torch.float64),
        recipe.total_is_one,
        recipe.shared_by,
        recipe.edges,
        recipe.frequencies,
        noise if isinstance(noise, Tensor) else None,
        (seed + 2**63) % 2**64 - 2**63,  # only the seed's low 64 bits are used, and the operator takes an int64
        _as_tensor(start, torch.int64),
        strata,
    )


def _as_tensor(number: float | Tensor | None, dtype: torch.dtype) -> Tensor | None:
    return number if number is None or isinstance(number, Tensor) else torch.tensor(number, dtype=dtype, device="cpu")


def _label_sets(
    scores: Tensor,
    dim: int,
    from_logits: bool,
    fitted_threshold: Tensor | None,
    threshold: float | None,
    min_size: int,
    pointwise_error: float | None,
    max_size: int | None,
    adaptive: bool,
    weight: Tensor | None,
    free_ranks: Tensor | None,
    total_is_one: bool,
    shared_by: str,
    edges: Tensor | None,
    frequencies: Tensor | None,
    noise: Tensor | None,
    seed: int,
    start: Tensor | None,
    strata: Tensor | None,
) -> Tensor:
    level: float | Tensor | None = threshold
    if fitted_threshold is not None:
        level = fitted_threshold if fitted_threshold.ndim else float(fitted_threshold)
    penalty = None if weight is None or free_ranks is None else Penalty(float(weight), float(free_ranks))
    bounds = min_size, pointwise_error, max_size
    recipe = Recipe(from_logits, level, *bounds, adaptive, penalty, total_is_one, shared_by, edges, frequencies)
    draw = noise if start is None else Draw(seed, int(start) if start.is_cpu else start)
    return path_for(scores).label_sets(scores, recipe, dim, draw, strata).contiguous()


# torch.library.custom_op would import the compiler, which takes seconds. The tag keeps the operator out of CUDA
# graphs, whose replays would go on using the fitted numbers of their first run.
torch.library.define(_NAME, torch.library.infer_schema(_label_sets, mutates_args=()), tags=[torch.Tag.cudagraph_unsafe])
torch.library.impl(_NAME, "default", _label_sets)
torch.library.register_fake(_NAME, lambda scores, *_: scores.new_empty(scores.shape, dtype=torch.bool))
