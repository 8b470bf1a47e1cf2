"""The report's table: each candidate rule, fitted on one half and measured on the other, in every split."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from setvalued_torch.errors import InfeasibleError
from setvalued_torch.evaluation.outcomes import set_outcomes, wilson_interval
from setvalued_torch.inputs.arrays import example_rows
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.scaling.vector import VectorScaling
from setvalued_torch.study.candidates import Candidate, ScoreScaling, candidates
from setvalued_torch.study.data import Measurement, Split, StudyData, means_by
from setvalued_torch.study.rule_flags import fit_messages, flags_of
from setvalued_torch.wrapper.classifier import SetValuedClassifier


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
    error_std: float = math.nan
    """From split to split, as is `size_std`. NaN with one split."""
    size_std: float = math.nan


def compare_rules(data: StudyData) -> list[ComparisonRow]:
    return [_comparison_row(data, candidate) for candidate in candidates(data)]


def measure(data: StudyData, candidate: Candidate) -> Measurement:
    """Fit the library's own rule in each split. The result is kept in `data.measurements`, under the rule's flags."""
    if (flags := _fit_flags(data, candidate)) not in data.measurements:
        misses, sizes, warning = [], [], ""
        for split in data.splits:
            with fit_messages() as messages:
                sets = _fitted_sets(split, candidate, data.seed)
            outcomes = set_outcomes(sets, split.measuring.labels, -1, IGNORE_INDEX)
            misses.append(~outcomes.hits.numpy())
            sizes.append(outcomes.sizes.numpy())
            warning = warning or " ".join(dict.fromkeys(messages))  # Later splits say the same with other counts.
        data.measurements[flags] = Measurement(np.concatenate(misses), np.concatenate(sizes), warning)
    return data.measurements[flags]


def _fit_flags(data: StudyData, candidate: Candidate) -> str:
    is_seeded = candidate.scaled is ScoreScaling.VECTOR and data.seed > 0
    return flags_of(candidate.rule) + candidate.scaled.value + f" --seed {data.seed}" * is_seeded


def _fitted_sets(split: Split, candidate: Candidate, seed: int) -> Tensor:
    (_, _, rule, scaled), fitting, measuring = candidate, split.fitting, split.measuring
    if scaled is ScoreScaling.VECTOR:  # The wrapper fits the scaling and the threshold on separate rows.
        model = SetValuedClassifier(nn.Identity(), rule, scaling=VectorScaling())
        return model.calibrate([(fitting.scores, fitting.labels)], seed=seed, progress=False)(measuring.scores)
    if rule.fit_spec.strata:
        rule.fit(fitting.scores, fitting.labels, strata=fitting.strata)
        return rule(measuring.scores, strata=measuring.strata)
    if rule.fit_spec.layout.unit == "example" and fitting.groups is not None:
        for rows in example_rows(fitting.groups):
            rule.update(fitting.scores[rows], fitting.labels[rows])
        return rule.finalize()(measuring.scores)
    is_tempered = scaled is ScoreScaling.TEMPERATURE
    return rule.fit(split.scores(fitting, is_tempered), fitting.labels)(split.scores(measuring, is_tempered))


def _comparison_row(data: StudyData, candidate: Candidate) -> ComparisonRow:
    (goal, name, rule, _), flags = candidate, _fit_flags(data, candidate)
    try:
        misses, sizes, warning = measure(data, candidate)
    except InfeasibleError as problem:
        return ComparisonRow(goal, name, flags, str(problem))
    error, class_errors = float(misses.mean()), means_by(data.labels, misses)
    row = ComparisonRow(
        goal,
        name,
        flags,
        warning,
        error,
        *wilson_interval(error, data.measured_rows),  # A row counts once, however many splits have measured it.
        mean_size=float(sizes.mean()),
        largest_size=int(sizes.max()),
        empty_share=float((sizes == 0).mean()),
        worst_class_error=float(class_errors.max()),
        class_gap=float(abs(class_errors - rule.arguments.get("error", error)).mean()),
        hardest_tenth_error=float(misses[data.is_hard].mean()),
        worst_level_error=float(means_by(data.levels, misses).max()),
        mean_class_error=float(class_errors.mean()),
    )
    if data.strata is not None:
        row = row._replace(worst_stratum_error=float(means_by(data.strata, misses).max()))
    if data.groups is not None:
        row = row._replace(mean_group_error=float(means_by(data.groups, misses).mean()))
    if len(data.splits) > 1:
        splits = np.repeat(range(len(data.splits)), [len(split.measuring) for split in data.splits])
        error_std, size_std = (float(means_by(splits, values).std(ddof=1)) for values in (misses, sizes))
        row = row._replace(error_std=error_std, size_std=size_std)
    return row
