"""Adaptive prediction sets (Romano, Sesia and Candès, 2020), and their regularised form (Angelopoulos et al., 2021)."""

from typing import Any

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.aps_scores import APSScore, RAPSScore
from setvalued_torch.rules.part import Bounds
from setvalued_torch.rules.partitions import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import MeanError


@public
class APS(Rule):
    """Sets that grow with a row's doubt, at a mean error of at most `error`. The fit needs labels.

    A label's score is the mass ranked above it plus u times its own probability, with one uniform u for
    each row, and the set holds the labels whose score is at most `threshold`. The rule draws u from its
    own `seed`, unless `noise=` gives it. `randomized=False` fixes u = 1, which makes far larger sets.
    The other keywords are those of `AverageError`.

    >>> rows = [[0.5, 0.375, 0.125]] * 3
    >>> rule = APS(0.25, from_logits=False).fit(rows, [0, 0, 1], noise=[0.5, 0.5, 0.5])
    >>> rule.threshold
    0.6875
    >>> rule(rows[:2], noise=[0.25, 0.75])
    tensor([[ True,  True, False],
            [ True, False, False]])
    """

    randomized: bool
    seed: int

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
        randomized: bool = True,
        seed: int = 0,
        min_size: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit),
                MeanError(error, guarantee, delta),
                Bounds(min_size),
                APSScore(randomized, seed),
                partition_for(per_class, per_stratum, per_difficulty),
            )
        )

    @property
    def threshold(self) -> Any:
        """The highest score in a set: a float, or a tensor with one for each group."""
        return 1 - super().threshold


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
                MeanError(error, guarantee, delta),
                Bounds(min_size),
                RAPSScore(randomized, seed, penalty, k_reg),
                partition_for(per_class, per_stratum, per_difficulty),
            ),
        )

    @property
    def penalty(self) -> float | None:
        """As given, or as tuned; None until then."""
        return self.fitted.state.conformity.keywords()["penalty"]

    @property
    def k_reg(self) -> int | None:
        """As given, or as tuned; None until then."""
        return self.fitted.state.conformity.keywords()["k_reg"]
