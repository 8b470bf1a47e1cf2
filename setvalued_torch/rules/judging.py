"""Tell a broken bound from bad luck, in the calibration rows or in the new ones."""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.evaluation import null_distributions
from setvalued_torch.evaluation.outcomes import wilson_interval
from setvalued_torch.evaluation.verdict import Outcome, Verdict
from setvalued_torch.rules.answers import Answers
from setvalued_torch.rules.course import TrackerState
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import Error
from setvalued_torch.rules.targets.fixed import Best, Mass
from setvalued_torch.rules.targets.size import Size

FALSE_ALARMS = 0.01
DOUBT = 0.05  # of the interval that says whether a value is above the bound at all
WORST_FIRST = ("broken", "luck", "within")
ASSUMED_ROWS = 1000
FEWEST_EXAMPLES = 4


def bounds_error(spec: RuleSpec) -> bool:
    if not isinstance(spec.target, Error | Mass | Size | Best):
        raise ValueError("This rule bounds neither error nor size, so there is no bound to judge; use evaluate().")
    return isinstance(spec.target, Error | Mass)


def verdict_on(
    answers: Answers, groups: np.ndarray | None, spec: RuleSpec, rows: int | list[int] | None, course: list[Any] | None
) -> Verdict:
    """`rows` are those of the calibration, in all or by group, where they are known. Tracking leaves a `course`."""
    if len(answers.values) == 0:
        raise ValueError("There are no rows to judge; give at least one whose label is not ignore_index.")
    assumed = []
    if course is not None:
        rows = max(1, round(1 / TrackerState(*course).variance))
        assumed.append(f"The threshold was tracked, so it is given the luck of a calibration on {rows:,} rows.")
    elif spec.is_fitted and rows is None:
        rows = ASSUMED_ROWS
        text = f"The calibration does not say how many rows it had, so {rows:,} were assumed"
        assumed.append(Message(f"{text}; give $calibration_rows if you know."))
    target, counted = spec.target, answers.counted
    examples = _examples_behind(counted) if isinstance(target, Size) else None
    if spec.layout.unit is None and counted.ndim > 1 and examples is None:
        assumed.append("Rows were taken as independent. Pixels and tokens are not, and can raise a false alarm.")
    if isinstance(target, Size | Best):
        assert not isinstance(rows, list)
        verdict = _on_size(answers.values, target, rows, examples)
    elif groups is None:
        assert not isinstance(rows, list)
        verdict = _on_error(answers.by_unit(), spec, rows)[0]
    else:
        assert rows is not None
        verdict = _on_groups(answers, groups, spec, rows)
    return replace(verdict, assumed=tuple(assumed))


def _examples_behind(counted: Tensor) -> np.ndarray | None:
    """A size has no unit to ask for, so its verdict allows for examples by itself, if there are enough to tell."""
    if counted.ndim < 2 or counted.flatten(1).any(1).sum() < FEWEST_EXAMPLES:
        return None
    return counted.nonzero()[:, 0].numpy()


def _outcome(is_above: bool, p_value: float, false_alarms: float) -> Outcome:
    return "within" if not is_above else "broken" if p_value <= false_alarms else "luck"


def _on_size(sizes: np.ndarray, target: Size | Best, rows: int | None, examples: np.ndarray | None) -> Verdict:
    bound, mean = target.size if isinstance(target, Size) else target.k, float(sizes.mean())
    widening = 1.0 if examples is None else null_distributions.widening(sizes, examples)
    spread = widening * sizes.std(ddof=1) if len(sizes) > 1 else math.inf
    reach = float(NormalDist().inv_cdf(1 - DOUBT / 2) * spread / math.sqrt(len(sizes)))
    p_value = (
        float(sizes.max() <= bound) if rows is None else null_distributions.size_chance(sizes, bound, rows, widening)
    )
    is_above = p_value == 0 or null_distributions.size_chance(sizes, bound, math.inf, widening) <= DOUBT / 2
    outcome = _outcome(is_above, p_value, FALSE_ALARMS)
    return Verdict(outcome, "size", bound, mean, (max(0.0, mean - reach), mean + reach), p_value, len(sizes), rows)


def _on_error(losses: np.ndarray, spec: RuleSpec, rows: int | None, tests: int = 1) -> tuple[Verdict, np.ndarray]:
    """With the chances of each number of misses. `tests` share the false alarms.

    An example's share of misses varies no more than a row's hit or miss, so the same law is cautious for it.
    """
    target, count, error = spec.target, len(losses), float(losses.mean())
    assert isinstance(target, Error | Mass)
    if isinstance(target, Mass) or rows is None:
        chances = null_distributions.fixed_miss_chances(count, target.error)
    else:
        promise = target.promise
        rows = max(rows, promise.rows_needed())  # with fewer, the sets are full
        allowed = promise.loss_allowed(rows) if spec.layout.unit == "example" else rows - promise.rows_to_cover(rows)
        chances = null_distributions.miss_chances(count, rows, float(allowed))
    p_value = null_distributions.at_least(chances, losses.sum())
    is_above = wilson_interval(error, count, 1 - DOUBT / tests)[0] > target.error
    outcome = _outcome(is_above, p_value, FALSE_ALARMS / tests)
    outcome = "within" if outcome == "luck" and rows is None else outcome
    return Verdict(outcome, "error", target.error, error, wilson_interval(error, count), p_value, count, rows), chances


def _on_groups(answers: Answers, groups: np.ndarray, spec: RuleSpec, rows: int | list[int]) -> Verdict:
    """Half of the false alarms go to the groups, and half to their sum, which sees a drift too small for any one."""
    present, counts = np.unique(groups, return_counts=True)
    members = np.split(groups.argsort(kind="stable"), counts.cumsum()[:-1])
    verdicts, chances = [], []
    for group, own in zip(present.tolist(), members, strict=True):
        own_rows = rows[group] if isinstance(rows, list) else rows * len(own) // len(groups)
        verdict, own_chances = _on_error(answers.by_unit(own), spec, own_rows, 2 * len(present))
        verdicts.append(replace(verdict, group=f"{spec.partition.singular} {group}", calibration_rows=own_rows))
        chances.append(own_chances)
    worst_first = sorted(verdicts, key=lambda each: (WORST_FIRST.index(each.outcome), each.p_value))
    worst, count, units = worst_first[0], sum(each.rows for each in verdicts), len(answers.by_unit())
    error = sum(each.value * each.rows for each in verdicts) / count
    # An example that has rows in several groups ties their misses together, so that only the groups are tested.
    are_independent = count == units
    pooled = (
        null_distributions.at_least(null_distributions.chances_of_sum(chances), round(error * count, 6))
        if are_independent
        else 1.0
    )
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
