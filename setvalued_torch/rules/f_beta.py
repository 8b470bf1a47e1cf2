"""The rule with the best F-beta score."""

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.f_score import FScore


@public
class FBeta(Rule):
    """The best F_β = (1 + β²)(1 − error) / (β² + mean size). The fit needs no labels.

    θ is the root of β²θ = mean over rows of Σ (p − θ)₊. A larger `beta` buys coverage with size.

    >>> FBeta(1.0, from_logits=False).fit([[0.75, 0.125, 0.125]]).threshold
    0.375
    """

    def __init__(self, beta: float = 1.0, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index), FScore(beta)))
