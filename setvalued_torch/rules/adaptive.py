"""Adaptive prediction sets (Romano, Sesia and Candès, 2020), and their regularised form (Angelopoulos et al., 2021)."""

from collections.abc import Mapping
from typing import Any

from setvalued_torch._public import public
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.aps_scores import APSScore, RAPSScore
from setvalued_torch.rules.part import Bounds
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.screening import screening_for
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import MeanError
from setvalued_torch.rules.weights import weighted_partition


@public
class APS(Rule):
    """Adaptive prediction sets: the likeliest labels up to a fitted total probability, with a bound on the mean error.

    The fit needs labels. A label's score is the probability of all likelier labels, plus a random share of its own.
    The set holds the labels whose score is at most the threshold. Misses are spread over easy and hard inputs, so
    sets are larger than those of `AverageError`, and an easy input sometimes gets an empty set.

    Args:
        error: The share of sets that may miss the true label.
        guarantee, delta, per_class, per_stratum, per_difficulty, unit, min_size: As for `AverageError`.
        unfamiliar_share, class_weight: As for `AverageError`.
        randomized: False counts all of a label's own probability. Sets are then repeatable, but can be far larger.
            To have small sets that are repeatable, pass `noise=` to each call instead.
        seed: The seed of the rule's random numbers, of which it draws one for each row.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Attributes:
        threshold: The highest score that gets a label into a set, or a tensor with one for each group.

    Example:
        >>> import setvalued_torch as sv
        >>> rows = [[0.5, 0.375, 0.125]] * 3
        >>> rule = sv.APS(0.25, from_logits=False).fit(rows, [0, 0, 1], noise=[0.5, 0.5, 0.5])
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
        unfamiliar_share: float | None = None,
        class_weight: Array | Mapping[Any, float] | None = None,
        randomized: bool = True,
        seed: int = 0,
        min_size: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit, multilabel),
                MeanError(error, guarantee, delta),
                Bounds(min_size),
                APSScore(randomized, seed),
                weighted_partition(class_weight, per_class, per_stratum, per_difficulty),
                screening_for(unfamiliar_share, error, per_stratum),
            )
        )

    @property
    def threshold(self) -> Any:
        """The highest score in a set: a float, or a tensor with one for each group."""
        return 1 - super().threshold


@public
class RAPS(APS):
    """`APS` with a penalty on labels far down the ranking, which gives smaller sets at the same mean error.

    If you leave out `penalty` or `k_reg`, the fit tunes it for small sets. That uses up a random fifth of the
    calibration rows. Afterwards, the attributes of those names hold the tuned values.

    Args:
        error: The share of sets that may miss the true label.
        penalty: What is added to a label's score for each rank beyond `k_reg`. The likeliest label has rank 1.
        k_reg: How many of the likeliest labels carry no penalty.
        guarantee, delta, per_class, per_stratum, per_difficulty, unit, min_size: As for `AverageError`.
        unfamiliar_share, class_weight: As for `AverageError`.
        randomized, seed: As for `APS`.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> rows = [[0.5, 0.375, 0.125]] * 3
        >>> rule = sv.RAPS(0.25, penalty=0.5, k_reg=1, randomized=False, from_logits=False).fit(rows, [0, 0, 1])
        >>> rule.threshold, rule(rows[0])
        (1.375, tensor([ True,  True, False]))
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
        unfamiliar_share: float | None = None,
        class_weight: Array | Mapping[Any, float] | None = None,
        randomized: bool = True,
        seed: int = 0,
        min_size: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        Rule.__init__(
            self,
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit, multilabel),
                MeanError(error, guarantee, delta),
                Bounds(min_size),
                RAPSScore(randomized, seed, penalty, k_reg),
                weighted_partition(class_weight, per_class, per_stratum, per_difficulty),
                screening_for(unfamiliar_share, error, per_stratum),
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
