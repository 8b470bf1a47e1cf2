"""The rule for a mean size."""

from collections.abc import Mapping

from setvalued_torch._public import public
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.bounds import Bounds
from setvalued_torch.rules.conformities.choice import conformity_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.size import Size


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
        class_counts: Array | Mapping[int, float] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        bounds = Bounds(min_size, max_size, max_pointwise_error)
        super().__init__(
            RuleSpec(InputLayout(dim, from_logits, ignore_index), Size(size), bounds, conformity_for(class_counts))
        )
