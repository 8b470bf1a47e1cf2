"""The CPU path: torch's softmax on a block of rows that fits the cache, then loops compiled by Numba.

This module picks the kernel. One threshold on the softmax needs no loop (`threshold`). Everything else goes to `sets`
or `fits`, which cut the rows into blocks, hand those to `threads`, and run the `loops` on each. Compiling a loop takes
seconds, so the portable path does the work until there is enough of it. It also takes over if Numba fails.
"""

import functools
import os
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from setvalued_torch._forks import import_before_forks
from setvalued_torch.errors import SetupWarning, warn
from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import widened
from setvalued_torch.kernels.cpu.buffers import softmax_of
from setvalued_torch.kernels.cpu.threshold import label_softmax, softmax_at_least
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe, SupportedFields

# A penalty and `total_is_one` count only in an adaptive recipe.
SOFTMAX_FIELDS = SupportedFields("from_logits threshold shared_by edges penalty total_is_one")
LOOP_FIELDS = SupportedFields(
    "from_logits threshold min_size pointwise_error max_size adaptive penalty total_is_one shared_by edges "
    "frequencies function"
)

VARIABLE = "SETVALUED_KERNELS"
PATIENCE = 1.0  # seconds that a kernel spends on the portable path before its loops are compiled or loaded
SLOWEST_SCORE = 5e-8  # seconds that the portable path may take for each score, where it sorts


class CompilerError(Exception):
    """Numba could not be loaded, or could not compile a loop."""


_failures: list[CompilerError] = []
_portable_seconds: defaultdict[str, float] = defaultdict(float)


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    if isinstance(recipe.threshold, float) and recipe.from_logits and SOFTMAX_FIELDS.cover(recipe):
        return softmax_at_least(scores, recipe.threshold, dim)
    if not LOOP_FIELDS.cover(recipe):
        return portable.label_sets(scores, recipe, dim, noise, strata)
    return _once_it_pays("sets", "label_sets", scores, recipe, dim, noise, strata)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    if recipe.from_logits and SOFTMAX_FIELDS.cover(recipe):
        return label_softmax(scores, labels)
    if not LOOP_FIELDS.cover(recipe):
        return portable.label_conformity(scores, labels, recipe)
    return _once_it_pays("fits", "label_conformity", scores, labels, recipe)


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    if not LOOP_FIELDS.cover(recipe):
        return portable.label_standing(scores, labels, recipe)
    return _once_it_pays("fits", "label_standing", scores, labels, recipe)


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    if SOFTMAX_FIELDS.cover(recipe):
        return torch.from_numpy(softmax_of(scores)) if recipe.from_logits else widened(scores), 0
    if not LOOP_FIELDS.cover(recipe):
        return portable.contested_conformity(scores, recipe)
    return _once_it_pays("fits", "contested_conformity", scores, recipe)


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    return _once_it_pays("fits", "row_difficulty", scores, from_logits)


def are_unsure(scores: Tensor, from_logits: bool, level: float | Tensor) -> Tensor:
    return _once_it_pays("fits", "are_unsure", scores, from_logits, level)


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    return _once_it_pays("fits", "values_within", values, low, high)


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    return _compiled("fits", "gap_moments", logits, labels, inverse_temperature)


def vector_loss_sums(
    logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool
) -> Tensor:
    return _compiled("fits", "vector_loss_sums", logits, labels, temperature, vectors, with_curvature)


def _once_it_pays(module: str, name: str, scores: Tensor, *arguments: Any) -> Any:
    """For a function that gives the very bits of its portable namesake, so that the choice changes no result."""
    is_due = _portable_seconds[name] + scores.numel() * SLOWEST_SCORE >= PATIENCE
    if is_due or os.environ.get(VARIABLE) == "cpu":
        _portable_seconds[name] = PATIENCE
        return _compiled(module, name, scores, *arguments)
    start = time.perf_counter()
    result = getattr(portable, name)(scores, *arguments)
    _portable_seconds[name] += time.perf_counter() - start
    return result


def _compiled(module: str, name: str, *arguments: Any) -> Any:
    """Call a function of `sets` or `fits`, or its portable namesake if Numba has failed."""
    if not _failures:
        try:
            return _loaded(module, name)(*arguments)
        except CompilerError as error:
            _failures.append(error)
            if _failures[0] is error:  # threads that fail together warn only once
                warn(
                    f"{error}. The sets are the same without it, but they take many times longer. "
                    "Run `pip install --upgrade numba`, or set SETVALUED_KERNELS=portable to do without.",
                    SetupWarning,
                )
    return getattr(portable, name)(*arguments)


@functools.cache
def _loaded(module: str, name: str) -> Callable[..., Any]:
    try:
        return getattr(import_before_forks(f"{__name__}.{module}"), name)
    except Exception as error:  # a NumPy that it refuses, a library that is missing, no executable memory
        raise CompilerError(f"Numba cannot be loaded ({error})") from error
