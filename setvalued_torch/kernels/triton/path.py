"""The Triton path. Before a compiled kernel first sees a user's rows, it must pass a trial on their device.

A kernel is compiled anew for each `form`, type and tile, so each of those has a trial of its own.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from setvalued_torch.errors import SetupWarning, warn
from setvalued_torch.kernels import portable
from setvalued_torch.kernels.device_copies import by_row, is_capturing, is_counted_on_host, recipe_on_device
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import fits, sets, trials
from setvalued_torch.kernels.triton.launch import IS_INTERPRETED
from setvalued_torch.kernels.triton.layout import device_tile, layout_of
from setvalued_torch.kernels.triton.plan import FUSED_FIELDS, bounds_plan, sets_plan
from setvalued_torch.kernels.triton.trials import HardRows

passed_forms: set[Hashable] = set()
failed_devices: set[torch.device] = set()
_on_trial = threading.Lock()


def serves(device: torch.device) -> bool:
    return (device.type == "cuda" or (device.type == "cpu" and IS_INTERPRETED)) and device not in failed_devices


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None) -> Tensor:
    source = is_counted_on_host(noise) if isinstance(noise, Draw) else None if noise is None else "given"
    form = (sets_plan(recipe, isinstance(noise, Draw)), recipe.shared_by, recipe.frequencies is None, source)
    if FUSED_FIELDS.cover(recipe) and _has_passed(trials.label_sets, form, scores, dim, recipe, noise):
        return sets.label_sets(scores, recipe, dim, noise, strata)
    if is_capturing(scores.device):
        recipe = recipe_on_device(recipe, scores.device)
        strata = None if strata is None else by_row(strata, torch.int64, scores.device)
    return portable.label_sets(scores, recipe, dim, noise, strata)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    form = (bounds_plan(recipe), recipe.frequencies is None)
    is_fused = FUSED_FIELDS.cover(recipe) and _has_passed(trials.label_conformity, form, scores, 1, recipe)
    return (fits if is_fused else portable).label_conformity(scores, labels, recipe)


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    form = (recipe.from_logits, recipe.total_is_one)
    is_fused = FUSED_FIELDS.cover(recipe) and _has_passed(trials.label_standing, form, scores, 1, recipe)
    return (fits if is_fused else portable).label_standing(scores, labels, recipe)


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    form = (bounds_plan(recipe), recipe.frequencies is None)
    is_fused = FUSED_FIELDS.cover(recipe) and _has_passed(trials.contested_conformity, form, scores, 1, recipe)
    return (fits if is_fused else portable).contested_conformity(scores, recipe)


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    is_fused = _has_passed(trials.row_difficulty, from_logits, scores, 1, from_logits)
    return (fits if is_fused else portable).row_difficulty(scores, from_logits)


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    like = values.new_empty((1, 1000), dtype=torch.float32)  # this kernel has one form, whatever the shape
    return (fits if _has_passed(trials.values_within, None, like, 1) else portable).values_within(values, low, high)


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    is_fused = _has_passed(trials.gap_moments, None, logits, 1)
    return (fits if is_fused else portable).gap_moments(logits, labels, inverse_temperature)


def _has_passed(trial: Callable[..., bool], form: Hashable, scores: Tensor, dim: int, *arguments: Any) -> bool:
    """Whether the kernel may be used, after running its trial if it has had none.

    One failure sends all work on that device to the portable path, so that fits and predictions still round alike.
    """
    device, (dtype, layout) = scores.device, layout_of(scores, dim)
    key = (trial, form, device, dtype, device_tile(layout))
    if key in passed_forms:
        return device not in failed_devices
    if is_capturing(device):  # a trial waits for the device, which is forbidden during a capture
        warn(
            "This CUDA graph records the slower portable kernels, since the fused ones are checked on first use; "
            "a randomised rule that is not on the device also repeats its noise for equal rows in each replay. "
            "Call the rule once before the capture, on scores of the same shape and type.",
            SetupWarning,
        )
        return False
    with _on_trial:
        if key not in passed_forms and device not in failed_devices:
            fault = _fault_in(trial, HardRows(layout.classes, dtype, device, device_tile(layout)), arguments)
            if fault is None:
                passed_forms.add(key)
            else:
                failed_devices.add(device)
                remedy = "Triton needs gcc or clang, so install one" if "C compiler" in fault else "Please report this"
                warn(
                    f"The Triton kernel for {trial.__name__} {fault}. The slower portable kernels serve {device} "
                    f"instead. {remedy}; SETVALUED_KERNELS=portable chooses them with no warning.",
                    SetupWarning,
                )
    return device not in failed_devices


def _fault_in(trial: Callable[..., bool], rows: HardRows, arguments: tuple[Any, ...]) -> str | None:
    try:
        return None if trial(rows, *arguments) else "differs from the portable one on its test rows"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        cause = str(error).strip().splitlines() or [""]
        return f"could not be compiled or run ({type(error).__name__}: {cause[-1][:200]})"
