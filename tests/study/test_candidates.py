"""The rules that need strata, groups or class counts, from a score file to the table, the plane and the advice."""

import math

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.advice import advise
from setvalued_torch.study.comparison import compare_rules
from setvalued_torch.study.halves import split_halves
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.tradeoffs import plane_marks
from setvalued_torch.study.trial import Trial
from tests.study.made_up import calibrated, trial_of

LOGITS, LABELS = calibrated(1800)
COUNTS = [900, 500, 300, 100, 50, 20, 10, 5]
SITES = np.where(LOGITS.std(1) < 2, "rural", "urban")
GROUPS = np.sqrt(30 * np.arange(1800)).astype(int)  # of 1 to 16 rows
NEED_MORE = [candidates.PER_STRATUM, candidates.OVER_GROUPS, candidates.COUNTED_ERROR, candidates.COUNTED_SIZE]


def trial_from(folder, **arrays):
    np.savez(folder / "scores.npz", logits=LOGITS, labels=LABELS, **arrays)
    return Trial(*split_halves(read_scores(folder / "scores.npz"), seed=0), StudySettings(error=0.1, size=2, seed=3))


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return trial_from(tmp_path_factory.mktemp("scores"), strata=SITES, groups=GROUPS, class_counts=COUNTS)


@pytest.fixture(scope="module")
def table(trial):
    return {row.rule: row for row in compare_rules(trial)}


def sets_by_the_library(name, fitting, measuring):
    if name == candidates.PER_STRATUM:
        rule = sv.AverageError(0.1, per_stratum=2).fit(fitting.scores, fitting.labels, strata=fitting.strata)
        return rule(measuring.scores, strata=measuring.strata)
    if name == candidates.VECTOR_SCALED:
        model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), scaling=sv.VectorScaling())
        return model.calibrate([(fitting.scores, fitting.labels)], seed=3, progress=False)(measuring.scores)
    if name == candidates.OVER_GROUPS:
        rule = sv.AverageError(0.1, unit="example")
        for group in np.unique(fitting.groups):
            rule.update(fitting.scores[None, fitting.groups == group], fitting.labels[None, fitting.groups == group])
        return rule.finalize()(measuring.scores[None])[0]
    rule = {
        candidates.PER_DIFFICULTY: sv.AverageError(0.1, per_difficulty=5),
        candidates.COUNTED_ERROR: sv.AverageError(0.1, class_counts=COUNTS),
        candidates.COUNTED_SIZE: sv.AverageSize(2, class_counts=COUNTS),
    }[name]
    return rule.fit(fitting.scores, fitting.labels)(measuring.scores)


def test_the_table_and_the_plane_have_the_librarys_numbers(trial, table):
    half, marks = trial.measuring, plane_marks(trial, list(table.values()))
    fitted, measured = (-part.scores.double().softmax(1).amax(1) for part in (trial.fitting, half))
    fifths = torch.searchsorted(fitted.sort().values[torch.arange(1, 5) * len(fitted) // 5], measured)
    for name in [*NEED_MORE, candidates.PER_DIFFICULTY, candidates.VECTOR_SCALED]:
        sets, row = sets_by_the_library(name, trial.fitting, half), table[name]
        level, stratum, group = (
            sv.evaluate(sets, half.labels, strata=strata) for strata in (fifths, half.strata, half.groups)
        )
        assert (name, 2 if "size" in name else 0.1, level.error, level.mean_size) in marks
        assert (row.error, row.mean_size) == (level.error, level.mean_size)
        assert (row.worst_level_error, row.worst_stratum_error) == (
            level.stratum_error.max(),
            stratum.stratum_error.max(),
        )
        assert row.mean_group_error == pytest.approx(float(group.stratum_error.nanmean()))
        assert row.mean_class_error == pytest.approx(float(level.class_error.mean()))


def test_each_need_gets_its_rule(trial, table):
    *_, level, stratum, group, rare_error, rare_size = advise(trial, list(table.values()))
    flags = [advice.fit_flags.removeprefix("--rule average-error --error 0.1 ") for advice in (level, stratum, group)]
    assert flags == ["--per-difficulty 5", "--per-stratum", "--unit example"]
    assert f"against {table['average error'].worst_stratum_error:.3f} with one threshold" in stratum.reason
    for advice, plain in ((rare_error, "average error"), (rare_size, "average size")):
        errors = table[plain].mean_class_error, table[f"{plain}, class counts"].mean_class_error
        assert table[advice.rule].mean_class_error == min(errors) < max(errors)


def test_vector_scaling_is_advised_for_a_biased_network_and_not_for_a_lucky_fit(trial, table):
    (looser,) = sweeps.average_error(trial, [0.2]).points()
    lucky = table[candidates.VECTOR_SCALED]._replace(
        error=looser.error, error_high=looser.error + 0.03, mean_size=0.98 * looser.mean_size
    )
    assert lucky.mean_size < min(table[name].mean_size for name in candidates.GUARANTEED if not table[name].note)
    assert advise(trial, list((table | {lucky.rule: lucky}).values()))[0].rule != lucky.rule
    biased = trial_of(LOGITS + np.float32([6, 0, 0, 0, 0, 0, 0, -6]), LABELS, error=0.1)
    assert advise(biased, compare_rules(biased))[0].rule == candidates.VECTOR_SCALED


def test_with_groups_the_pac_row_counts_groups(table):
    row = table["average error, PAC"]
    assert row.fit_flags.endswith("--unit example")
    assert row.mean_group_error < table[candidates.OVER_GROUPS].mean_group_error


def test_a_plain_file_gets_none_of_them(tmp_path, table):
    plain = compare_rules(trial_from(tmp_path))
    assert set(table) - {row.rule for row in plain} == set(NEED_MORE)
    assert math.isnan(plain[0].worst_stratum_error)
    assert math.isnan(plain[0].mean_group_error)


def test_no_rule_is_advised_on_too_few_groups_or_on_small_strata(tmp_path):
    trial = trial_from(tmp_path, groups=np.arange(1800) // 180, strata=np.arange(1800) % 180)
    *_, stratum, group = advise(trial, compare_rules(trial))
    assert (stratum.rule, group.rule) == (None, None)
    assert "180 of 180 strata have fewer than the 9 rows" in stratum.reason
    assert "needs 9 groups to fit on; there are 5." in group.reason
