"""The rule for a mean error."""

from collections.abc import Callable

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.checks.batch import Reading
from setvalued_torch.rules.bounds import Bounds
from setvalued_torch.rules.conformities.function import Function
from setvalued_torch.rules.conformities.probability import Probability
from setvalued_torch.rules.method import Method
from setvalued_torch.rules.partitions.choice import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.targets.error import Error


@public
class AverageError(Rule):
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
        conformity: Callable[[Tensor], Tensor] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(
            Method(
                Reading(dim, from_logits, ignore_index),
                Error(error, guarantee, delta),
                Bounds(min_size, max_size, max_pointwise_error),
                Probability() if conformity is None else Function(conformity),
                partition_for(per_class),
            )
        )
