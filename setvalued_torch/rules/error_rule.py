"""What the rules that are fitted to an error have in common."""

from typing import Any

import numpy as np

from setvalued_torch.checks.arguments import flag
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.rule import ThresholdRule


class ErrorRule(ThresholdRule):
    """The threshold is a quantile of the true labels' conformity, over all rows or within each class."""

    needs_labels = True

    def __init__(
        self,
        error: float,
        guarantee: str,
        delta: float,
        per_class: bool,
        dim: int,
        from_logits: bool,
        ignore_index: int,
    ) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self._guarantee = Guarantee.checked(guarantee, error, delta)
        self.error, self.guarantee, self.delta = self._guarantee.error, guarantee, self._guarantee.delta
        self.per_class = flag("per_class", per_class)

    def _quantile(self, conformity: np.ndarray, labels: np.ndarray, classes: int) -> Any:
        cap = self._bounds().max_size
        if self.per_class:
            return self._guarantee.class_thresholds(conformity, labels, classes, cap)
        return self._guarantee.threshold(conformity, cap)
