"""Fit the threshold to a mean error."""

from collections.abc import Callable

import numpy as np

from setvalued_torch.checks.arguments import floor_and_cap
from setvalued_torch.checks.inputs import Block, usable
from setvalued_torch.errors import warn
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_probabilities
from setvalued_torch.rules.error_rule import ErrorRule


class AverageError(ErrorRule):
    """The least mean size among sets whose error is at most `error`. The fit needs labels.

    On n rows, θ is the highest threshold that covers m of them:

    - `"plugin"`: m = ⌈n(1 − error)⌉, as in the paper. It promises nothing.
    - `"marginal"`: m = ⌈(n + 1)(1 − error)⌉. The expected error on new rows is within the bound.
    - `"pac"`: a larger m, so that the error is within the bound with probability 1 − `delta`.

    `per_class` fits one θ to the rows of each class, so that the promise holds for each. `min_size`,
    `max_size` and `max_pointwise_error` bound every single set, and the fit accounts for them.

    >>> rows = [[0.875, 0.125], [0.75, 0.25], [0.625, 0.375]]
    >>> AverageError(0.25, from_logits=False).fit(rows, [0, 0, 1]).threshold
    0.375
    """

    _size_arguments = ("min_size", "max_size")

    def __init__(
        self,
        error: float,
        *,
        guarantee: str = "marginal",
        delta: float = 0.05,
        per_class: bool = False,
        min_size: int = 0,
        max_size: int | None = None,
        max_pointwise_error: float | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(error, guarantee, delta, per_class, dim, from_logits, ignore_index)
        self.min_size, self.max_size, self.max_pointwise_error = floor_and_cap(min_size, max_size, max_pointwise_error)

    def _bounds(self) -> Recipe:
        return Recipe(self.from_logits, None, self.min_size, self.max_pointwise_error, self.max_size)

    def _summariser(self) -> Callable[[Block], Columns]:
        return self._summarise

    def _notices_unusable_rows(self) -> bool:
        return self._bounds().is_bare_softmax()

    def _summarise(self, block: Block) -> Columns:
        scores, labels, _ = block
        assert labels is not None
        return usable(label_probabilities(scores, labels, self._bounds())), labels if self.per_class else None

    def _threshold_from(self, sample: Sample) -> State:
        conformity, labels = sample.columns()
        threshold = self._quantile(conformity, labels, sample.classes)
        if zeros := np.count_nonzero(np.equal(threshold, 0)):
            which = f" for {zeros} of {sample.classes} classes" if self.per_class else ""
            warn(
                f"So many true labels have probability 0 that the threshold is 0{which}, which rules nothing out. "
                "Raise error, or use scores that were not rounded to 0."
            )
        return {"threshold": np.maximum(threshold, 0).tolist()}  # zero admits as much as -inf, and is a probability
