"""Check the arguments of a call, and put them in the form that the kernels take.

Checking values on an accelerator would force a synchronisation, so only CPU tensors have their values checked.
"""

from typing import Any

from torch import Tensor

from setvalued_torch.fitting.state_buffer import StateBuffer
from setvalued_torch.inputs.arrays import Array, as_tensor, checked_noise, class_count, per_row, warn_of_pixels
from setvalued_torch.inputs.batch import Batch, refuse_negative_probabilities
from setvalued_torch.kernels.arithmetic import working_type
from setvalued_torch.kernels.blocks import is_being_captured, is_plain_cpu, is_traced
from setvalued_torch.kernels.noise import Draw, next_draw
from setvalued_torch.rules.mask_guard import MaskGuard
from setvalued_torch.rules.spec import RuleSpec, RuleState

ENOUGH_TO_TELL = 16  # fewer logits may sum to 1 by chance, or in an example


class CallReader:
    def __init__(self, spec: RuleSpec, masks: MaskGuard) -> None:
        self._spec, self._masks = spec, masks
        self.has_checked_kind = False
        """Whether a call has checked that its logits are not probabilities. Only the first pays for that."""

    def read(
        self, logits: Array, noise: Array | None, strata: Any, fitted: StateBuffer[RuleState], fitted_classes: int
    ) -> tuple[Tensor, Tensor | Draw | None, Tensor | None]:
        """The scores, their noise and their strata."""
        spec, layout = self._spec, self._spec.layout
        scores = logits if isinstance(logits, Tensor) else as_tensor("scores", logits)
        if (classes := class_count(scores, layout.dim, layout.fewest_classes)) != fitted_classes:
            self._check_other_classes(scores, classes, fitted_classes)
        if not is_traced() and not (layout.from_logits and self.has_checked_kind) and is_plain_cpu(scores):
            self._check_kind(scores)
        if spec.screening.columns and layout.from_logits and not is_traced() and is_plain_cpu(scores):
            fitted.state.screening.check_logits(scores.movedim(layout.dim, -1), fitted.state.temperature)
        if is_being_captured(scores):
            fitted.is_captured = True
        if self._masks.was_reordered:
            self._masks.was_reordered = False
        by_row = None
        if strata is not None or spec.strata:
            partition = spec.partition if is_traced() else fitted.state.partition  # only the fit knows their names
            by_row = partition.strata_of(strata, scores, layout)
        if noise is not None:
            return scores, self._given_noise(noise, scores), by_row
        draw = None if spec.seed is None else next_draw(spec.seed, fitted.draws, scores.numel() // classes)
        return scores, draw, by_row

    def _check_other_classes(self, scores: Tensor, classes: int, fitted_classes: int) -> None:
        """Only a rule that has never been fitted takes any number of classes."""
        if fitted_classes:
            raise ValueError(
                f"These scores have {classes} classes, but the rule was fitted on {fitted_classes}; "
                "fit it again on this network, or check dim."
            )
        self._spec.check_classes(classes)
        if scores.ndim > 3 and not is_traced():
            warn_of_pixels(scores, self._spec.layout.dim, self._spec.layout.fewest_classes)

    def _check_kind(self, scores: Tensor) -> None:
        """Notice logits that were declared as probabilities, and the reverse."""
        layout = self._spec.layout
        if not layout.from_logits:
            refuse_negative_probabilities(scores, layout.multilabel)
        elif scores.numel() >= ENOUGH_TO_TELL:
            self.has_checked_kind = True
            Batch(
                scores.detach().movedim(layout.dim, -1), from_logits=True, multilabel=layout.multilabel
            ).warn_of_probabilities()

    def _given_noise(self, noise: Array, scores: Tensor) -> Tensor:
        self._spec.check_noise(noise)
        dim = self._spec.layout.dim
        can_look = not is_traced() and (not isinstance(noise, Tensor) or is_plain_cpu(noise))
        given = checked_noise(noise, scores, dim) if can_look else per_row("noise", noise, scores, dim)
        if given.is_cpu and scores.is_cpu and given.dtype == working_type(scores):
            return given
        return given.to(scores.device, working_type(scores))
