"""Fit the threshold to a mean size."""

import math
from collections.abc import Iterator

from torch import Tensor

from setvalued_torch.checks.arguments import as_typed, floor_and_cap, number
from setvalued_torch.checks.inputs import usable
from setvalued_torch.errors import InfeasibleError, warn
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.selection import cut_at
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import contested_probabilities
from setvalued_torch.rules.rule import ThresholdRule

NOTABLE_SHORTFALL = 0.1  # the share of the budget that ties may cost without a warning


class AverageSize(ThresholdRule):
    """The least error among sets whose mean size is at most `size`. The fit needs no labels.

    On n rows, θ is the least probability admitted by the largest sets that hold ⌊n · size⌋ labels or fewer.
    Each set also has at least `min_size` labels, and either at most `max_size` labels or a point-wise error
    of at most `max_pointwise_error`; the fit accounts for them.

    >>> rows = [[0.9, 0.06, 0.04], [0.4, 0.35, 0.25]]
    >>> AverageSize(2, from_logits=False).fit(rows)(rows)
    tensor([[ True, False, False],
            [ True,  True,  True]])
    """

    _size_arguments: tuple[str, ...] = ("size", "min_size", "max_size")

    def __init__(
        self,
        size: float,
        *,
        min_size: int = 0,
        max_size: int | None = None,
        max_pointwise_error: float | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self.size = number("size", size)
        self.min_size, self.max_size, self.max_pointwise_error = floor_and_cap(min_size, max_size, max_pointwise_error)

    def _bounds(self) -> Recipe:
        return Recipe(self.from_logits, None, self.min_size, self.max_pointwise_error, self.max_size)

    def _notices_unusable_rows(self) -> bool:
        return self._bounds().is_bare_softmax()

    def _threshold_from(self, sample: Sample) -> State:
        budget = math.floor(sample.count * as_typed(self.size))
        own_floors = floors = 0

        def contested() -> Iterator[Tensor]:
            nonlocal own_floors
            own_floors = 0
            for scores, *_ in sample:
                probabilities, in_floors = contested_probabilities(scores, self._bounds())
                own_floors += in_floors
                yield usable(probabilities)

        def beyond_floors() -> int:
            nonlocal floors
            floors = sample.pool.sum(own_floors)
            if floors > budget:
                least = math.ceil(floors * 10_000 / sample.count) / 10_000
                raise InfeasibleError(
                    f"The floors alone give a mean size of {least:.10g}, above size={self.size:g}. "
                    "Raise size to that, or loosen min_size or max_pointwise_error."
                )
            return budget - floors

        cut = cut_at(contested, beyond_floors, self.size / sample.classes, sample.count * sample.classes, sample.pool)
        reached = floors + cut.admitted
        if cut.threshold > 0 and reached < (1 - NOTABLE_SHORTFALL) * budget:
            warn(
                f"Because of ties, the mean size is {reached / sample.count:.4g}, far below size={self.size:g}: "
                "a threshold admits all equal probabilities or none. Use finer scores, min_size or TopK."
            )
        return {"threshold": cut.threshold}
