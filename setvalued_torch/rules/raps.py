"""Regularised adaptive prediction sets (Angelopoulos, Bates, Malik and Jordan, 2021)."""

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.aps import APS
from setvalued_torch.rules.bounds import Bounds
from setvalued_torch.rules.conformities.raps_score import RAPSScore
from setvalued_torch.rules.partitions.choice import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import Error


@public
class RAPS(APS):
    """`APS` with `penalty` · max(0, rank − `k_reg`) added to each score, which cuts the long tails.

    Ranks start at 1. Whichever of the two is left out is tuned for small sets, on a random fifth of the
    calibration rows that the threshold then does not use.

    >>> rows = [[0.5, 0.375, 0.125]] * 3
    >>> RAPS(0.25, penalty=0.5, k_reg=1, randomized=False, from_logits=False).fit(rows, [0, 0, 1]).threshold
    1.375
    """

    def __init__(
        self,
        error: float,
        *,
        penalty: float | None = None,
        k_reg: int | None = None,
        guarantee: str = "marginal",
        delta: float = 0.05,
        per_class: bool = False,
        per_stratum: int | None = None,
        per_difficulty: int | None = None,
        unit: str | None = None,
        randomized: bool = True,
        seed: int = 0,
        min_size: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        Rule.__init__(
            self,
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit),
                Error(error, guarantee, delta),
                Bounds(min_size),
                RAPSScore(randomized, seed, penalty, k_reg),
                partition_for(per_class, per_stratum, per_difficulty),
            ),
        )

    @property
    def penalty(self) -> float | None:
        """As given, or as tuned; None until then."""
        return self.fitted.state.get("penalty", self.arguments["penalty"])

    @property
    def k_reg(self) -> int | None:
        """As given, or as tuned; None until then."""
        return self.fitted.state.get("k_reg", self.arguments["k_reg"])
