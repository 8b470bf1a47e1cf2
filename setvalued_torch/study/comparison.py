"""The report's table: each candidate rule, fitted on one half and measured on the other."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from setvalued_torch.errors import InfeasibleError
from setvalued_torch.evaluation.evaluation import Evaluation, evaluation_of
from setvalued_torch.evaluation.outcomes import Outcomes, set_outcomes, totals_by
from setvalued_torch.inputs.arrays import example_rows
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.scaling.vector import VectorScaling
from setvalued_torch.study.candidates import Candidate, ScoreScaling, candidates
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.rule_flags import fit_messages, flags_of
from setvalued_torch.wrapper.classifier import SetValuedClassifier


class Measurement(NamedTuple):
    outcomes: Outcomes
    evaluation: Evaluation
    warning: str


class ComparisonRow(NamedTuple):
    """A row of the table. A rule whose bounds cannot be met has NaN for its numbers, and a note."""

    goal: str
    rule: str
    fit_flags: str
    note: str
    error: float = math.nan
    error_low: float = math.nan
    error_high: float = math.nan
    mean_size: float = math.nan
    largest_size: float = math.nan
    empty_share: float = math.nan
    worst_class_error: float = math.nan
    class_gap: float = math.nan
    hardest_tenth_error: float = math.nan
    worst_level_error: float = math.nan
    mean_class_error: float = math.nan
    worst_stratum_error: float = math.nan
    """NaN if the score file has no strata."""
    mean_group_error: float = math.nan
    """NaN if the score file has no groups."""


def compare_rules(data: StudyData) -> list[ComparisonRow]:
    return [_comparison_row(data, candidate) for candidate in candidates(data)]


def measure(data: StudyData, candidate: Candidate) -> Measurement:
    with fit_messages() as messages:
        sets = _fitted_sets(data, candidate)
    outcomes = set_outcomes(sets, data.measuring.labels, -1, IGNORE_INDEX)
    evaluation = evaluation_of(outcomes, candidate.rule.arguments.get("error"))
    return Measurement(outcomes, evaluation, " ".join(dict.fromkeys(messages)))


def _fitted_sets(data: StudyData, candidate: Candidate) -> Tensor:
    (_, _, rule, scaled), fitting, measuring = candidate, data.fitting, data.measuring
    if scaled is ScoreScaling.VECTOR:  # The wrapper fits the scaling and the threshold on separate rows.
        model = SetValuedClassifier(nn.Identity(), rule, scaling=VectorScaling())
        return model.calibrate([(fitting.scores, fitting.labels)], seed=data.seed, progress=False)(measuring.scores)
    if rule.fit_spec.strata:
        rule.fit(fitting.scores, fitting.labels, strata=fitting.strata)
        return rule(measuring.scores, strata=measuring.strata)
    if rule.fit_spec.layout.unit == "example" and fitting.groups is not None:
        for rows in example_rows(fitting.groups):
            rule.update(fitting.scores[rows], fitting.labels[rows])
        return rule.finalize()(measuring.scores)
    is_tempered = scaled is ScoreScaling.TEMPERATURE
    return rule.fit(data.scores(fitting, is_tempered), fitting.labels)(data.scores(measuring, is_tempered))


def _comparison_row(data: StudyData, candidate: Candidate) -> ComparisonRow:
    (goal, name, rule, scaled), half = candidate, data.measuring
    flags = flags_of(rule) + scaled.value + f" --seed {data.seed}" * (scaled is ScoreScaling.VECTOR and data.seed > 0)
    try:
        outcomes, result, warning = measure(data, candidate)
    except InfeasibleError as error:
        return ComparisonRow(goal, name, flags, str(error))
    return ComparisonRow(
        goal,
        name,
        flags,
        warning,
        result.error,
        *result.error_interval(),
        mean_size=result.mean_size,
        largest_size=int(result.size_counts.nonzero().max()),
        empty_share=result.empty_share,
        worst_class_error=1 - result.worst_class_coverage,
        class_gap=result.coverage_gap,
        hardest_tenth_error=float((~outcomes.hits.numpy()[data.hardest_tenth]).mean()),
        worst_level_error=float(_errors_by(data.levels, outcomes).max()),
        mean_class_error=1 - result.mean_class_coverage,
        worst_stratum_error=math.nan if half.strata is None else float(_errors_by(half.strata, outcomes).max()),
        mean_group_error=math.nan if half.groups is None else float(_errors_by(half.groups, outcomes).mean()),
    )


def _errors_by(keys: np.ndarray | Tensor, outcomes: Outcomes) -> np.ndarray:
    """The error among the rows of each key that occurs."""
    distinct, numbers = np.unique(np.asarray(keys), return_inverse=True)
    return totals_by(torch.from_numpy(numbers), len(distinct), outcomes.hits, outcomes.sizes).error.numpy()
