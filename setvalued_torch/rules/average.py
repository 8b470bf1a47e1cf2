"""The rules with a fitted threshold on the probabilities: for a mean error, a mean size, or the best F-beta score."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.conformities import conformity_for
from setvalued_torch.rules.part import Bounds
from setvalued_torch.rules.partitions import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import MeanError
from setvalued_torch.rules.targets.f_score import FScore
from setvalued_torch.rules.targets.size import MeanSize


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
        class_counts: Array | Mapping[Any, float] | None = None,
        conformity: Callable[[Tensor], Tensor] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit),
                MeanError(error, guarantee, delta),
                Bounds(min_size, max_size, max_pointwise_error),
                conformity_for(class_counts, conformity),
                partition_for(per_class, per_stratum, per_difficulty),
            )
        )


@public
class AverageSize(Rule):
    """The least error among sets whose mean size is at most `size`. The fit needs no labels.

    On n rows, θ is the least probability admitted by the largest sets that hold ⌊n · size⌋ labels or fewer.
    Each set also has at least `min_size` labels, and either at most `max_size` labels or a point-wise error
    of at most `max_pointwise_error`; the fit accounts for them. With `class_counts`, each probability is
    divided by its class's share of them, which favours rare classes.

    >>> rows = [[0.9, 0.06, 0.04], [0.4, 0.35, 0.25]]
    >>> AverageSize(2, from_logits=False).fit(rows)(rows)
    tensor([[ True, False, False],
            [ True,  True,  True]])
    """

    def __init__(
        self,
        size: float,
        *,
        min_size: int = 0,
        max_size: int | None = None,
        max_pointwise_error: float | None = None,
        class_counts: Array | Mapping[Any, float] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        bounds = Bounds(min_size, max_size, max_pointwise_error)
        super().__init__(
            RuleSpec(InputLayout(dim, from_logits, ignore_index), MeanSize(size), bounds, conformity_for(class_counts))
        )


@public
class FBeta(Rule):
    """The best F_β = (1 + β²)(1 − error) / (β² + mean size). The fit needs no labels.

    θ is the root of β²θ = mean over rows of Σ (p − θ)₊. A larger `beta` buys coverage with size.

    >>> FBeta(1.0, from_logits=False).fit([[0.75, 0.125, 0.125]]).threshold
    0.375
    """

    def __init__(self, beta: float = 1.0, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index), FScore(beta)))
