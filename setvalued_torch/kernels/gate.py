"""The last step of a call: empty the sets of the rows that fail a test.

A gate is tensor operations around `label_sets`, so it runs on every device, compiles and exports.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels import cpu
from setvalued_torch.kernels.arithmetic import placed_like, widened
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced
from setvalued_torch.kernels.device_copies import levels_of_strata
from setvalued_torch.kernels.paths import is_for_cpu_loops
from setvalued_torch.kernels.portable.ranking import is_unusable, with_full_rows
from setvalued_torch.kernels.sets import row_difficulty


def confidence_of(scores: Tensor, from_logits: bool) -> Tensor:
    """The log-odds of each row's best label, which tell rows apart even where its probability rounds to 1."""
    return -row_difficulty(scores, from_logits)


def familiarity_of(scores: Tensor) -> Tensor:
    """Each row's best score. A network's logits tend to be low on an input that is like none of its classes."""
    return widened(scores.amax(-1))


def is_unsure(scores: Tensor, sets: Tensor, from_logits: bool, level: float | Tensor) -> Tensor:
    """For sets of the best label alone, where two labels show that the row was unusable and its set is full."""
    level = placed_like(level, widened(scores[..., 0]))
    if not is_traced() and scores.ndim == 2 and is_for_cpu_loops(scores):
        unsure = cpu.are_unsure(scores, from_logits, level)
    else:
        unsure = confidence_of(scores, from_logits) <= level
    return unsure & ~(sets[..., 0] & sets[..., 1])


def is_unfamiliar(scores: Tensor, sets: Tensor, from_logits: bool, level: float | Tensor) -> Tensor:
    familiarity = familiarity_of(scores)
    unusable = is_unusable(scores).squeeze(-1) if is_traced() else ~familiarity.isfinite()
    return (familiarity < placed_like(level, familiarity)) & ~unusable


class Gate(NamedTuple):
    """A row that has no softmax, or whose stratum is unknown, never fails: it gets the full set."""

    test: Callable[[Tensor, Tensor, bool, float | Tensor], Tensor]
    """Marks the rows that fail. It takes scores and sets with the classes last."""
    level: float | Tensor
    """One number, or one for each stratum."""

    def failing(self, scores: Tensor, sets: Tensor, from_logits: bool, dim: int, strata: Tensor | None) -> Tensor:
        """A mask in the shape of the labels."""
        return self._verdicts(scores, sets, from_logits, dim, strata)[0]

    def applied(self, scores: Tensor, sets: Tensor, from_logits: bool, dim: int, strata: Tensor | None) -> Tensor:
        """The sets that remain. `sets` may be written to."""
        dim %= scores.ndim
        fails, is_unknown = self._verdicts(scores, sets, from_logits, dim, strata)
        if is_traced() or not is_plain_cpu(sets):
            sets = sets & ~fails.unsqueeze(dim)
        else:  # On a CPU, torch broadcasts bytes ten times as fast as booleans.
            sets.view(torch.uint8).bitwise_and_((~fails).view(torch.uint8).unsqueeze(dim))
        return sets if is_unknown is None else with_full_rows(sets, is_unknown.unsqueeze(dim))

    def _verdicts(
        self, scores: Tensor, sets: Tensor, from_logits: bool, dim: int, strata: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The rows that fail, and those whose stratum is unknown."""
        last = scores.ndim - 1  # the older ONNX exporter mistakes negative dimensions
        scores, sets = scores.detach().movedim(dim % scores.ndim, last), sets.movedim(dim % scores.ndim, last)
        if strata is None:
            return self.test(scores, sets, from_logits, self.level), None
        assert isinstance(self.level, Tensor)
        levels, is_known = levels_of_strata(self.level, strata, scores)
        return self.test(scores, sets, from_logits, levels) & is_known, ~is_known
