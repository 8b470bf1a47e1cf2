"""Tell a broken bound from bad luck, in the calibration rows or in the new ones."""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.evaluation import null_distributions
from setvalued_torch.evaluation.outcomes import wilson_interval
from setvalued_torch.evaluation.verdict import Outcome, Verdict
from setvalued_torch.inputs.arguments import whole
from setvalued_torch.inputs.sample_weights import checked_weights, effective_rows
from setvalued_torch.rules.answers import Answers
from setvalued_torch.rules.loss import Loss
from setvalued_torch.rules.spec import RuleSpec, RuleState, Target
from setvalued_torch.rules.tracking import ASSUMED_ROWS, TrackerState

FALSE_ALARMS = 0.01
DOUBT = 0.05  # of the interval that says whether a value is above the bound at all
WORST_FIRST = ("broken", "luck", "within")
FEWEST_EXAMPLES = 4

_NO_ANSWERS = "No row was answered, so none was answered wrongly."
_FLAT_EXAMPLES = "Each of these rows is judged as an example of its own. If they are tokens or pixels, pass examples=."


def loss_of(spec: RuleSpec) -> Loss:
    if spec.loss is None:
        raise ValueError("This rule bounds neither error nor size, so there is no bound to judge; use evaluate().")
    return spec.loss


def verdict_on(
    answers: Answers,
    spec: RuleSpec,
    state: RuleState,
    strata: Any,
    examples: Any,
    calibration_rows: int | None,
    sample_weight: Any,
) -> Verdict:
    """The last four are as the user gave them to `Rule.judge`."""
    loss, counted, unit = loss_of(spec), answers.counted, spec.layout.unit
    if examples is not None and unit != "example":
        raise ValueError("This rule counts rows; fit it with unit='example', or leave out examples.")
    answers = answers if examples is None else answers.in_examples(examples)
    rows, assumed = calibration_rows_of(state.target, calibration_rows)
    state.partition.check_given(strata)
    if len(answers.sizes) == 0:
        which = "that has a true label" if spec.layout.multilabel else "whose label is not ignore_index"
        raise ValueError(f"There are no rows to judge; give at least one {which}.")
    answers = answers.single_labels() if loss.is_over_answers else answers
    groups = state.partition.groups_of(answers, strata, spec.layout)
    if len(answers.sizes) == 0:
        return Verdict("within", loss.name, loss.bound, 0.0, (0.0, 1.0), 1.0, 0, int(np.sum(rows)), (_NO_ANSWERS,))
    clusters = _examples_behind(counted) if spec.is_fitted and not loss.is_rate else None
    if unit is None and counted.ndim > 1 and clusters is None:
        assumed.append("Rows were taken as independent. Pixels and tokens are not, and can raise a false alarm.")
    if sample_weight is not None:
        verdict = _on_rate(_as_effective_rows(answers, sample_weight, spec), loss, rows, None)[0]
    elif groups is not None:
        verdict = _on_groups(answers, groups, loss, rows, spec)
    elif loss.is_rate:
        verdict = _on_rate(loss.by_unit(answers), loss, rows, spec.counted_unit)[0]
    else:
        verdict = _on_mean(loss.of_rows(answers), loss, rows, clusters)
    if unit == "example" and examples is None and counted.ndim == 1:
        warn(_FLAT_EXAMPLES, InputWarning)
    return replace(verdict, assumed=tuple(assumed))


def calibration_rows_of(target: Target, told: int | None) -> tuple[Any, list[str]]:
    """How many rows the threshold rests on, with what had to be assumed. A list has a count for each group."""
    told = None if told is None else whole("calibration_rows", told, 1)
    if target.tracker is not None:
        rows = max(1, round(1 / TrackerState(*target.tracker).variance))
        return rows, [f"The threshold was tracked, so it is given the luck of a calibration on {rows:,} rows."]
    if (known := told if target.rows is None else target.rows) is not None or not target.is_fitted:
        return known, []
    text = f"The calibration does not say how many rows it had, so {ASSUMED_ROWS:,} were assumed"
    return ASSUMED_ROWS, [Message(f"{text}; give $calibration_rows if you know.")]


def _as_effective_rows(answers: Answers, sample_weight: Any, spec: RuleSpec) -> np.ndarray:
    """The weighted error, once for each of the equally weighted rows that would tell as much."""
    spec.check_weights()
    weights = checked_weights(sample_weight, answers.mask, spec.layout.dim, answers.counted)[answers.counted].numpy()
    return np.full(round(effective_rows(weights)), np.average(answers.missed, weights=weights))


def _examples_behind(counted: Tensor) -> np.ndarray | None:
    """Each row's example, if there are enough to tell how alike their rows are. The size rules take no `unit`."""
    if counted.ndim < 2 or counted.flatten(1).any(1).sum() < FEWEST_EXAMPLES:
        return None
    return counted.nonzero()[:, 0].numpy()


def _outcome(is_above: bool, p_value: float, false_alarms: float) -> Outcome:
    return "within" if not is_above else "broken" if p_value <= false_alarms else "luck"


def _on_mean(losses: np.ndarray, loss: Loss, rows: int | None, examples: np.ndarray | None) -> Verdict:
    """For a loss such as the size, whose law is known only by its spread."""
    bound, mean = loss.bound, float(losses.mean())
    widening = 1.0 if examples is None else null_distributions.cluster_inflation(losses, examples)
    spread = widening * losses.std(ddof=1) if len(losses) > 1 else math.inf
    reach = float(NormalDist().inv_cdf(1 - DOUBT / 2) * spread / math.sqrt(len(losses)))
    if rows is None:  # without a fit, the bound holds for every row
        p_value = float(losses.max() <= bound)
    else:
        p_value = null_distributions.mean_p_value(losses, bound, rows, widening)
    is_above = p_value == 0 or null_distributions.mean_p_value(losses, bound, math.inf, widening) <= DOUBT / 2
    outcome = _outcome(is_above, p_value, FALSE_ALARMS)
    return Verdict(outcome, loss.name, bound, mean, (max(0.0, mean - reach), mean + reach), p_value, len(losses), rows)


def _on_rate(
    losses: np.ndarray, loss: Loss, rows: int | None, unit: str | None, tests: int = 1
) -> tuple[Verdict, np.ndarray]:
    """For a loss such as the error. Also gives the chance of each number of misses. `tests` share the false alarms.

    An example's share of misses varies no more than a row's hit or miss, so the same law is cautious for it.
    """
    count, rate = len(losses), float(losses.mean())
    if (promise := loss.guarantee) is None or rows is None:
        chances = null_distributions.binomial_miss_distribution(count, loss.bound)
    else:
        rows = max(rows, promise.rows_needed())  # with fewer, the sets are full
        allowed = promise.loss_allowed(rows) if unit == "example" else promise.misses_allowed(rows)
        chances = null_distributions.miss_distribution(count, rows, float(allowed))
    p_value = null_distributions.upper_tail(chances, losses.sum())
    is_above = wilson_interval(rate, count, 1 - DOUBT / tests)[0] > loss.bound
    outcome = _outcome(is_above, p_value, FALSE_ALARMS / tests)
    outcome = "within" if outcome == "luck" and promise is None else outcome
    return Verdict(outcome, loss.name, loss.bound, rate, wilson_interval(rate, count), p_value, count, rows), chances


def _on_groups(answers: Answers, groups: np.ndarray, loss: Loss, rows: int | list[int], spec: RuleSpec) -> Verdict:
    """Half of the false alarms go to the groups, and half to their sum, which sees a drift too small for any one."""
    present, counts = np.unique(groups, return_counts=True)
    members = np.split(groups.argsort(kind="stable"), counts.cumsum()[:-1])
    with_new_class = [*rows, 0] if isinstance(rows, list) else []  # a class that the classifier lacks comes last
    verdicts, chances = [], []
    for group, own in zip(present.tolist(), members, strict=True):
        own_rows = with_new_class[group] if isinstance(rows, list) else rows * len(own) // len(groups)
        verdict, own_chances = _on_rate(loss.by_unit(answers, own), loss, own_rows, spec.counted_unit, 2 * len(present))
        verdicts.append(replace(verdict, group=f"{spec.partition.singular} {group}", calibration_rows=own_rows))
        chances.append(own_chances)
    worst_first = sorted(verdicts, key=lambda each: (WORST_FIRST.index(each.outcome), each.p_value))
    worst, count, units = worst_first[0], sum(each.rows for each in verdicts), len(loss.by_unit(answers))
    error = sum(each.value * each.rows for each in verdicts) / count
    # An example that has rows in several groups ties their misses together, so that only the groups are tested.
    pooled = 1.0
    if count == units:
        pooled = null_distributions.upper_tail(null_distributions.distribution_of_sum(chances), round(error * count, 6))
    interval = wilson_interval(error, units)
    outcomes = (_outcome(interval[0] > worst.bound, pooled, FALSE_ALARMS / 2), worst.outcome)
    return replace(
        worst,
        outcome=min(outcomes, key=WORST_FIRST.index),
        value=error,
        interval=interval,
        p_value=min(1.0, 2 * pooled, 2 * len(present) * min(each.p_value for each in verdicts)),
        rows=units,
        calibration_rows=sum(rows) if isinstance(rows, list) else rows,
        group=None,
        groups=tuple(worst_first),
    )
