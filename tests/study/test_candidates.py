"""The rules that need strata, groups or class counts, from a score file to the table, the plane and the advice."""

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from tests.study.made_up import calibrated
from tests.study.runs import figure_rows, halves, study_of_arrays

LOGITS, LABELS = map(torch.from_numpy, calibrated(1800))
COUNTS = [900, 500, 300, 100, 50, 20, 10, 5]
IS_URBAN = (LOGITS.std(1, correction=0) >= 2).long()
GROUPS = np.sqrt(30 * np.arange(1800)).astype(int)  # of 1 to 16 rows
FITTED, MEASURED = halves(GROUPS, seed=3)
PER_STRATUM, PER_DIFFICULTY = "average error, per stratum", "average error, per difficulty"
OVER_GROUPS, VECTOR_SCALED = "average error, over groups", "average error, vector scaling"
COUNTED_ERROR, COUNTED_SIZE = "average error, class counts", "average size, class counts"
NEED_MORE = [PER_STRATUM, OVER_GROUPS, COUNTED_ERROR, COUNTED_SIZE]


def study_with(folder, **arrays):
    return study_of_arrays(folder, "--error 0.1 --size 2 --seed 3", logits=LOGITS, labels=LABELS, **arrays)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    sites = np.array(["rural", "urban"])[IS_URBAN]
    return study_with(tmp_path_factory.mktemp("study"), strata=sites, groups=GROUPS, class_counts=COUNTS)


@pytest.fixture(scope="module")
def table(study):
    return {row.rule: row for row in study.comparison}


def sets_by_the_library(name):
    logits, labels, new = LOGITS[FITTED], LABELS[FITTED], LOGITS[MEASURED]
    if name == PER_STRATUM:
        rule = sv.AverageError(0.1, per_stratum=2).fit(logits, labels, strata=IS_URBAN[FITTED])
        return rule(new, strata=IS_URBAN[MEASURED])
    if name == VECTOR_SCALED:
        model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), scaling=sv.VectorScaling())
        return model.calibrate([(logits, labels)], seed=3, progress=False)(new)
    if name == OVER_GROUPS:
        rule, groups = sv.AverageError(0.1, unit="example"), GROUPS[FITTED]
        for group in np.unique(groups):
            rule.update(logits[None, groups == group], labels[None, groups == group])
        return rule.finalize()(new[None])[0]
    rule = {
        PER_DIFFICULTY: sv.AverageError(0.1, per_difficulty=5),
        COUNTED_ERROR: sv.AverageError(0.1, class_counts=COUNTS),
        COUNTED_SIZE: sv.AverageSize(2, class_counts=COUNTS),
    }[name]
    return rule.fit(logits, labels)(new)


def test_the_table_and_the_plane_have_the_librarys_numbers(study, table):
    marks = figure_rows(study, "5-error-size-plane")
    fitted, measured = (-LOGITS[rows].double().softmax(1).amax(1) for rows in (FITTED, MEASURED))
    fifths = torch.searchsorted(fitted.sort().values[torch.arange(1, 5) * len(fitted) // 5], measured)
    for name in [*NEED_MORE, PER_DIFFICULTY, VECTOR_SCALED]:
        sets, row = sets_by_the_library(name), table[name]
        level, stratum, group = (
            sv.evaluate(sets, LABELS[MEASURED], strata=strata)
            for strata in (fifths, IS_URBAN[MEASURED], GROUPS[MEASURED])
        )
        assert (name, 2 if "size" in name else 0.1, level.error, level.mean_size) in marks
        assert (row.error, row.mean_size) == (level.error, level.mean_size)
        assert (row.worst_level_error, row.worst_stratum_error) == (
            level.stratum_error.max(),
            stratum.stratum_error.max(),
        )
        assert row.mean_group_error == pytest.approx(float(group.stratum_error.nanmean()))
        assert row.mean_class_error == pytest.approx(float(level.class_error.mean()))


def test_each_need_gets_its_rule(study):
    *_, level, stratum, group, rare_error, rare_size, referring = study.advice
    assert "come in groups" in referring.reason
    assert "--per-difficulty 5" in (level.fit_flags or level.reason)
    assert "--per-stratum" in (stratum.fit_flags or stratum.reason)
    assert group.fit_flags == "--rule average-error --error 0.1 --unit example"
    # The counts are made up: these classes are equally common.
    assert "--class-counts" not in rare_error.fit_flags + rare_size.fit_flags


def test_with_groups_the_pac_row_counts_groups(table):
    row = table["average error, PAC"]
    assert row.fit_flags.endswith("--unit example")
    assert row.mean_group_error < table[OVER_GROUPS].mean_group_error


def test_a_plain_file_gets_none_of_them(tmp_path, table):
    plain = study_with(tmp_path).comparison
    assert set(table) - {row.rule for row in plain} == set(NEED_MORE)
    assert (plain[0].worst_stratum_error, plain[0].mean_group_error) == (None, None)


def test_no_rule_is_advised_on_too_few_groups_or_on_small_strata(tmp_path):
    study = study_with(tmp_path, groups=np.arange(1800) // 180, strata=np.arange(1800) % 180)
    *_, stratum, group, _ = study.advice
    assert (stratum.rule, group.rule) == (None, None)
    assert "180 of 180 strata have fewer than the 9 rows" in stratum.reason
    assert "needs 9 groups to fit on; there are 5." in group.reason
