"""The rules that decide each row on its own, and so need no calibration rows."""

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.fixed import FixedMass, FixedSize, FixedThreshold


@public
class TopK(Rule):
    """The `k` best labels: the least error among sets of at most `k` labels each.

    >>> TopK(2)([1.0, 2.0, 5.0, 4.0, 5.0])
    tensor([False, False,  True, False,  True])
    """

    def __init__(self, k: int, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index), FixedSize(k)))


@public
class Penalized(Rule):
    """The labels with p ≥ `cost`: the least value of error + cost · size.

    >>> Penalized(0.25, from_logits=False)([0.5, 0.3, 0.2])
    tensor([ True,  True, False])
    """

    def __init__(self, cost: float, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index), FixedThreshold(cost)))


@public
class PointwiseError(Rule):
    """The fewest best labels, one at least, whose probabilities sum to 1 − (`error` − `offset`) or more.

    The bound holds as far as the probabilities are right. The paper's `offset` for their error is √(L/n),
    with L classes and n training rows.

    >>> PointwiseError(0.2, from_logits=False)([0.5, 0.3, 0.2])
    tensor([ True,  True, False])
    """

    def __init__(
        self, error: float, offset: float = 0.0, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100
    ) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index), FixedMass(error, offset)))
