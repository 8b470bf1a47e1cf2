"""Hand a network's logits or probabilities to a rule that may take the other."""

from typing import NamedTuple

from torch import Tensor

from setvalued_torch.inputs.batch import Batch, InputLayout, RawBatch, refuse_negative_probabilities
from setvalued_torch.kernels.arithmetic import logits_of, probabilities_of


class ScoreKinds(NamedTuple):
    gives_logits: bool
    takes_logits: bool
    dim: int

    def as_taken(self, scores: Tensor) -> Tensor:
        scores = scores.detach() if scores.requires_grad else scores
        if self.gives_logits == self.takes_logits:
            return scores
        if self.gives_logits:
            return probabilities_of(scores.movedim(self.dim, -1), from_logits=True).movedim(-1, self.dim)
        return logits_of(scores, from_logits=False)

    def check(self, scores: Tensor) -> None:
        """One kind passed off as the other gives wrong sets. This waits for the device."""
        if not self.gives_logits:
            refuse_negative_probabilities(scores)
        self._as_given(scores).warn_of_probabilities()

    def check_before_scaling(self, scores: Tensor, is_first: bool) -> None:
        """Scaling hides whether rows sum to 1. A bad logit stays bad, and the rule names it."""
        if is_first or not self.gives_logits:
            self._as_given(scores).checked()

    def _as_given(self, scores: Tensor) -> Batch:
        return InputLayout(self.dim, self.gives_logits).batch(RawBatch(scores))
