"""The rules with a fitted threshold on the probabilities: for a mean error, a mean size, or the best F-beta score."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.conformities import conformity_for
from setvalued_torch.rules.part import Bounds
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.screening import screening_for
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import MeanError
from setvalued_torch.rules.targets.f_score import FScore
from setvalued_torch.rules.targets.multilabel import LabelBudget, MissedShare
from setvalued_torch.rules.targets.size import MeanSize
from setvalued_torch.rules.weights import weighted_partition


@public
class AverageError(Rule):
    """The smallest sets that miss the true label in at most a share `error` of the inputs.

    A set holds every label whose probability reaches a threshold, and the fit chooses that threshold on labelled
    rows. The bound holds however wrong the probabilities are, as long as new inputs are like those rows. It is a bound
    on the mean: hard inputs get more than their share of the misses.

    With `multilabel=True`, the error is the share of an input's true labels that its set misses, as a mean over the
    inputs that have one. With `per_class`, it is the share of each label's occurrences.

    Give at most one of `per_class`, `per_stratum` and `per_difficulty`. Each group then needs as many rows as a whole
    fit would. A fit on too few rows puts every label in the sets, and warns of how many rows it needs.

    Args:
        error: The share of sets that may miss the true label, such as 0.05.
        guarantee: What is promised for new rows. With `"marginal"`, the error is within the bound on average over
            calibrations. With `"pac"`, it is within the bound for your own calibration, with probability 1 − `delta`.
            `"plugin"`, the paper's estimate, meets the bound on the calibration rows and promises nothing more.
        delta: The chance that a `"pac"` guarantee fails. Setting it with another guarantee gets a warning.
        per_class: Keep the bound within each true class, with a threshold for each.
        per_stratum: Keep the bound within each of this many groups of your own, such as sites or languages. Such a
            group is called a stratum. Every fit and call then needs `strata=`.
        per_difficulty: Sort the inputs into this many levels by how sure the classifier is, and keep the bound
            within each level.
        unit: `"example"` if the first dimension counts images or texts whose pixels or tokens are the rows. The
            bound is then on the missed share of an example's rows, averaged over examples. `"row"` states that all
            rows are independent, which silences the warning that `"pac"` gives for pixels or tokens.
        unfamiliar_share: Give the empty set to inputs that are like none of the classes, which are told by a low best
            logit. This share of the ordinary inputs is turned away with them. Those count as misses, so it must be
            below `error`. `Prediction.is_unfamiliar` marks them. It cannot go with `per_class`, `per_difficulty`,
            `unit="example"`, `max_pointwise_error`, `VectorScaling` or `track`.
        class_weight: How many times as common each class will be as among the calibration rows: a list in class order,
            or a mapping by class, in which those left out have the weight 1. `estimate_shift` can estimate it. Each
            label then has its own threshold. Like `sample_weight` in a fit, it cannot go with `"pac"`, groups,
            `unit="example"`, `multilabel`, `unfamiliar_share` or `track`.
        min_size: The fewest labels in any set. By default a set may be empty.
        max_size: The most labels in any set. If that puts `error` out of reach, the fit raises `InfeasibleError`.
        max_pointwise_error: The most probability that any one set may leave out. It cannot go with `max_size`.
        class_counts: The number of training rows of each class, all above 0: a list in class order, or a mapping or
            Series by class. Probabilities are divided by each class's share, which favours rare classes. It cannot go
            with `per_class` or `conformity`.
        conformity: Your own function from probabilities, classes last, to the values that are compared with the
            threshold. Such a rule can be saved as a `state_dict`, but not as a calibration file.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> held_out, labels = [[0.875, 0.125], [0.75, 0.25], [0.625, 0.375]], [0, 0, 1]
        >>> rule = sv.AverageError(0.25, from_logits=False).fit(held_out, labels)
        >>> rule.threshold
        0.375
        >>> rule([[0.5, 0.5], [0.75, 0.25]])
        tensor([[ True,  True],
                [ True, False]])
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
        unfamiliar_share: float | None = None,
        class_weight: Array | Mapping[Any, float] | None = None,
        min_size: int = 0,
        max_size: int | None = None,
        max_pointwise_error: float | None = None,
        class_counts: Array | Mapping[Any, float] | None = None,
        conformity: Callable[[Tensor], Tensor] | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, unit, multilabel),
                (MissedShare if multilabel else MeanError)(error, guarantee, delta),
                Bounds(min_size, max_size, max_pointwise_error),
                conformity_for(class_counts, conformity),
                weighted_partition(class_weight, per_class, per_stratum, per_difficulty),
                screening_for(unfamiliar_share, error, per_stratum),
            )
        )


@public
class AverageSize(Rule):
    """The sets with the fewest misses among those that hold at most `size` labels on average.

    Easy inputs get few labels, and hard ones many. The fit needs no labels: it lowers a threshold on the probabilities
    until the sets of the calibration rows reach the mean size. New rows like them have about the same mean size.

    Args:
        size: The mean number of labels in a set, such as 2 or 1.5.
        min_size, max_size, max_pointwise_error: Bounds on every single set, as for `AverageError`.
        class_counts: The training rows of each class, to favour rare classes, as for `AverageError`.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> rows = [[0.9, 0.06, 0.04], [0.4, 0.35, 0.25]]
        >>> sv.AverageSize(2, from_logits=False).fit(rows)(rows)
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
        multilabel: bool = False,
    ) -> None:
        target = (LabelBudget if multilabel else MeanSize)(size)
        bounds = Bounds(min_size, max_size, max_pointwise_error)
        super().__init__(
            RuleSpec(
                InputLayout(dim, from_logits, ignore_index, multilabel=multilabel),
                target,
                bounds,
                conformity_for(class_counts),
            )
        )


@public
class FBeta(Rule):
    """The sets with the best F-beta score, which is (1 + β²)(1 − error) / (β² + mean size).

    The fit needs no labels, since it trusts the probabilities. The rule bounds neither the error nor the size, and it
    often gives empty sets.

    Args:
        beta: How much a miss matters against size. A larger value gives larger sets that miss less.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.FBeta(1.0, from_logits=False).fit([[0.75, 0.125, 0.125]]).threshold
        0.375
    """

    def __init__(
        self,
        beta: float = 1.0,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        super().__init__(RuleSpec(InputLayout(dim, from_logits, ignore_index, multilabel=multilabel), FScore(beta)))
