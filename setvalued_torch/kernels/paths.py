"""The choice among the three sets of kernels, and what each of them offers."""

import os
from typing import Protocol

from torch import Tensor

from setvalued_torch.kernels import cpu, portable, triton
from setvalued_torch.kernels.blocks import is_plain_cpu
from setvalued_torch.kernels.cpu import VARIABLE
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe


class Path(Protocol):
    """A module of kernels. `sets.py` says what the functions mean, and `portable` states their results.

    Scores come detached, in any floating type and with any strides.
    """

    def label_sets(
        self, scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None, strata: Tensor | None
    ) -> Tensor: ...

    def label_conformity(self, scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor: ...

    def label_standing(self, scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]: ...

    def contested_conformity(self, scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]: ...

    def row_difficulty(self, scores: Tensor, from_logits: bool) -> Tensor: ...

    def values_within(self, values: Tensor, low: float, high: float) -> tuple[Tensor, int]: ...

    def gap_moments(self, logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor: ...


def path_for(scores: Tensor) -> Path:
    """The kernels for the tensor's device, or those that SETVALUED_KERNELS names. The portable ones take the rest."""
    try:  # quicker than `os.environ.get`, by enough to show in a call on one row
        named = os.environ[VARIABLE] or "auto"
    except KeyError:
        named = "auto"
    if named in ("auto", "cpu") and is_plain_cpu(scores):
        return cpu
    if named not in ("auto", "cpu", "triton", "portable"):
        raise ValueError(f"{VARIABLE}={named} names no kernels; set it to cpu, triton or portable, or unset it.")
    if named == "triton" or (named == "auto" and scores.is_cuda):
        return triton.path_for(scores) or portable
    return portable


def is_for_cpu_loops(scores: Tensor) -> bool:
    return scores.is_cpu and path_for(scores) is cpu
