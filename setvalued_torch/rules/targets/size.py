"""Fit the threshold to a mean size."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from setvalued_torch.errors import GuaranteeWarning, InfeasibleError, Message, warn
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.selection import Cut, cut_at
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.loss import Loss, size_loss
from setvalued_torch.rules.spec import Target

NOTABLE_SHORTFALL = 0.1  # the share of the budget that ties may cost without a warning


@dataclass(frozen=True)
class MeanSize(Target):
    size: float

    @property
    def loss(self) -> Loss:
        return size_loss(self.size)

    def find_threshold(self, sample: Sample, recipe: Recipe) -> float:
        budget = math.floor(sample.count * as_typed(self.size))
        floors = 0

        def beyond_floors(in_floors: int) -> int:
            nonlocal floors
            floors = in_floors
            if floors > budget:
                least = math.ceil(floors * 10_000 / sample.count) / 10_000
                text = (
                    f"The floors alone give a mean size of {least:.10g}, above $size=. "
                    "Raise $size to that, or loosen $min_size or $max_pointwise_error."
                )
                raise InfeasibleError(Message(text, size=self.size))
            return budget - floors

        cut = self.cut(sample, recipe, beyond_floors)
        reached = floors + cut.admitted
        if cut.threshold not in (0, -math.inf) and reached < (1 - NOTABLE_SHORTFALL) * budget:
            text = (
                f"Because of ties, the mean size is {reached / sample.count:.4g}, far below $size=: a threshold "
                "admits all equal probabilities or none. Use finer scores, $min_size or the top-k rule."
            )
            warn(Message(text, size=self.size), GuaranteeWarning)
        return cut.threshold

    def cut(self, sample: Sample, recipe: Recipe, budget: Callable[[int], int]) -> Cut:
        """`budget` takes the total size of the floors, and tells how many other labels may pass."""
        return cut_at(sample, recipe, budget, self.size / sample.classes)
