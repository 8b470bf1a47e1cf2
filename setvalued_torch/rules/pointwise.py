"""The rules that decide each row on its own, and so need no calibration rows."""

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.fixed import FixedMass, FixedSize, FixedThreshold
from setvalued_torch.rules.targets.multilabel import FixedLogit


@public
class TopK(Rule):
    """The `k` likeliest labels of every input. It needs no fit.

    Args:
        k: The number of labels in every set. Among equal scores, the lower class number comes first.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.TopK(2)([1.0, 2.0, 5.0, 4.0, 5.0])
        tensor([False, False,  True, False,  True])
    """

    def __init__(
        self,
        k: int,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index, multilabel=multilabel), FixedSize(k)))


@public
class Penalized(Rule):
    """Every label whose probability is at least `cost`. It needs no fit.

    If the probabilities are right, these sets minimise error + cost · size. Neither of the two is bounded.

    Args:
        cost: What one more label in a set costs, where a miss costs 1.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.Penalized(0.25, from_logits=False)([0.5, 0.3, 0.2])
        tensor([ True,  True, False])
    """

    def __init__(
        self,
        cost: float,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        target = FixedLogit(cost) if multilabel and from_logits else FixedThreshold(cost)
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index, multilabel=multilabel), target))


@public
class PointwiseError(Rule):
    """The fewest labels, and at least one, whose probabilities add up to 1 − `error`. It needs no fit.

    This bounds the error of every single input, but only as far as the probabilities are right. They seldom are, so
    fit a temperature too. With many classes, the sets can be large.

    Args:
        error: The most probability that a set may leave out.
        offset: A safety margin for wrong probabilities, which is subtracted from `error`. The paper uses √(L/n), for
            L classes and n training rows.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.PointwiseError(0.2, from_logits=False)([0.5, 0.3, 0.2])
        tensor([ True,  True, False])
    """

    def __init__(
        self,
        error: float,
        offset: float = 0.0,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        super().__init__(
            RuleSpec(InputLayout(dim, from_logits, ignore_index, multilabel=multilabel), FixedMass(error, offset))
        )
