"""The rule for a mean error."""

from collections.abc import Callable, Mapping

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.bounds import Bounds
from setvalued_torch.rules.conformities.choice import conformity_for
from setvalued_torch.rules.partitions.choice import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import Error


@public
class AverageError(Rule):
    """The least mean size among sets whose error is at most `error`. The fit needs labels.

    On n rows, θ is the highest threshold that covers m of them:

    - `"plugin"`: m = ⌈n(1 − error)⌉, as in the paper. It promises nothing.
    - `"marginal"`: m = ⌈(n + 1)(1 − error)⌉. The expected error on new rows is within the bound.
    - `"pac"`: a larger m, so that the error is within the bound with probability 1 − `delta`.

    The promise can hold within groups, each with a θ of its own: `per_class`; `per_stratum`, for the groups that
    `strata=` numbers in every fit and call; or `per_difficulty`, for levels that the rule finds itself.
    `unit="example"` makes it hold for images of pixels or texts of tokens, which the first dimension counts.

    θ is compared with a label's probability, with that over the class's share of `class_counts`, or with your own
    `conformity` function of the probabilities. `min_size`, `max_size` and `max_pointwise_error` bound every single
    set, and the fit accounts for them.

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
        per_stratum: int | None = None,
        per_difficulty: int | None = None,
        unit: str | None = None,
        min_size: int = 0,
        max_size: int | None = None,
        max_pointwise_error: float | None = None,
        class_counts: Array | Mapping[int, float] | None = None,
        conformity: Callable[[Tensor], Tensor] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit),
                Error(error, guarantee, delta),
                Bounds(min_size, max_size, max_pointwise_error),
                conformity_for(class_counts, conformity, per_class),
                partition_for(per_class, per_stratum, per_difficulty),
            )
        )
