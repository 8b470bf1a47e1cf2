import math

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.study import pointwise, sample_size
from setvalued_torch.study.advice import advise
from setvalued_torch.study.classifier_quality import classifier_quality, reliability
from setvalued_torch.study.findings import ScoreSource, run_experiments
from setvalued_torch.study.settings import StudySettings
from tests.study.made_up import calibrated, trial_of

LOGITS, LABELS = calibrated(4000, 10)
FITTING, MEASURING = (torch.from_numpy(2 * half) for half in np.split(LOGITS, 2))  # Overconfident by T = 2.
FITTING_LABELS, MEASURING_LABELS = np.split(LABELS, 2)
TRUE_CHANCES = torch.from_numpy(LOGITS).double().softmax(1)


def findings_of(trial):
    return run_experiments(trial, ScoreSource("made up", None, {}))


@pytest.fixture(scope="module")
def findings():
    return findings_of(trial_of(2 * LOGITS, LABELS, votes=TRUE_CHANCES, train_size=25_000))


def only(rows, /, **wanted):
    (row,) = (row for row in rows if all(getattr(row, name) == value for name, value in wanted.items()))
    return row


def test_accuracy_temperature_and_calibration_error(findings):
    quality = findings.quality
    assert quality.top1 == (LOGITS.argmax(1) == LABELS).mean()
    assert quality.top5 == sv.evaluate(sv.TopK(5)(LOGITS), LABELS).coverage
    assert quality.temperature == sv.TemperatureScaling().fit(FITTING, FITTING_LABELS).temperature
    assert quality.temperature == pytest.approx(2, abs=0.1)
    expected = [sv.expected_calibration_error(MEASURING / t, MEASURING_LABELS) for t in (1, quality.temperature)]
    assert [quality.calibration_error_raw, quality.calibration_error_tempered] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("variant", [pointwise.RAW, pointwise.TEMPERED, pointwise.WITH_OFFSET])
def test_quantiles_of_class_errors_and_of_true_errors(findings, variant):
    temperature = 1 if variant == pointwise.RAW else findings.quality.temperature
    sets = sv.PointwiseError(0.1, 0.02 * (variant == pointwise.WITH_OFFSET))(MEASURING / temperature)
    class_errors = sv.evaluate(sets, MEASURING_LABELS).class_error
    true_errors = (TRUE_CHANCES[2000:] * ~sets).sum(1)
    for spreads, errors in ((findings.pointwise.by_class, class_errors), (findings.pointwise.by_row, true_errors)):
        expected = [*np.quantile(errors, [0.1, 0.25, 0.5, 0.75, 0.9]), errors.mean(), (errors > 0.1).double().mean()]
        assert only(spreads, variant=variant, bound=0.1)[2:] == pytest.approx(list(map(float, expected)), abs=1e-9)


def test_true_errors_by_difficulty_stand_beside_the_papers_rule(findings):
    by_level = [sv.AverageError(0.05, per_difficulty=5, min_size=least) for least in (0, 1)]
    masks = [rule.fit(FITTING, FITTING_LABELS)(MEASURING) for rule in by_level]
    masks.insert(0, sv.PointwiseError(0.05)(MEASURING / findings.quality.temperature))
    hardest = MEASURING.softmax(1).amax(1) < FITTING.softmax(1).amax(1).sort().values[399]
    for row, sets in zip(findings.true_errors, masks, strict=True):
        errors = (TRUE_CHANCES[2000:] * ~sets).sum(1)
        expected = sets.sum(1), errors, errors[hardest], errors > 0.05, errors > 0.5
        assert row[1:] == pytest.approx([float(values.double().mean()) for values in expected])
    on_the_curve = only(findings.pointwise.by_row, variant=pointwise.PER_DIFFICULTY, bound=0.05)
    assert on_the_curve.mean == pytest.approx(findings.true_errors[1].mean)


def test_without_a_training_size_or_votes_their_parts_are_left_out():
    result = pointwise.pointwise_experiment(trial_of(*calibrated()))
    assert {row.variant for row in result.by_class} == {pointwise.RAW, pointwise.TEMPERED}
    assert result.by_row == []


def test_the_first_sample_size_by_the_librarys_rules(findings):
    draws = np.random.default_rng([0, 2]).integers(2000, size=(10, 19))
    rules = {
        sample_size.SIZE: sv.AverageSize(2),
        sample_size.PLUGIN: sv.AverageError(0.05, guarantee="plugin"),
        sample_size.MARGINAL: sv.AverageError(0.05),
    }
    for name, rule in rules.items():
        results = [
            sv.evaluate(rule.fit(FITTING[rows], FITTING_LABELS[rows])(MEASURING), MEASURING_LABELS) for rows in draws
        ]
        errors, sizes = np.array([(result.error, result.mean_size) for result in results]).T
        expected = (errors.mean(), errors.std(ddof=1), sizes.mean(), sizes.std(ddof=1))
        assert only(findings.sample_size, rule=name, rows=19)[3:] == pytest.approx(expected)
        assert 0 < only(findings.sample_size, rule=name, rows=2000).size_std < sizes.std() / 3


def test_each_class_of_a_histogram(findings):
    rule = sv.AverageError(0.1, guarantee="plugin").fit(FITTING, FITTING_LABELS)
    result = sv.evaluate(rule(MEASURING), MEASURING_LABELS)
    points = [point[4:] for point in findings.by_class if point[:2] == ("average error", 0.1)]
    np.testing.assert_allclose(points, np.column_stack([result.class_count, result.class_error, result.class_size]))


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("APS", sv.APS),
        ("RAPS", sv.RAPS),
        ("average error, per class", sv.AverageError),
        ("APS, per class", sv.APS),
        ("RAPS, per class", sv.RAPS),
    ],
)
def test_the_conformal_rules_are_in_the_table_and_on_the_plane(findings, name, rule):
    for error in (0.2, 0.05):
        sets = rule(error, per_class="per class" in name).fit(FITTING, FITTING_LABELS)(MEASURING)
        result = sv.evaluate(sets, MEASURING_LABELS, target_error=error)
        assert only(findings.plane, rule=name, bound=error)[2:] == (result.error, result.mean_size)
    row = only(findings.comparison, rule=name)
    hardest = MEASURING.softmax(1).amax(1).argsort()[:200]
    assert (row.error, row.class_gap, row.largest_size) == (result.error, result.coverage_gap, sets.sum(1).max())
    assert row.hardest_tenth_error == sv.evaluate(sets[hardest], MEASURING_LABELS[hardest]).error


def test_the_plane_has_every_formulation(findings):
    assert len({point.rule for point in findings.plane}) == 16


def test_bounds_that_cannot_be_met_get_a_note_and_no_advice():
    logits, labels = calibrated(400, 40)
    findings = findings_of(trial_of(logits, labels, size=1))
    row = only(findings.comparison, rule="average error + point-wise size")
    assert math.isnan(row.error)
    assert "Raise --max-size" in row.note
    assert row.rule not in [advice.rule for advice in findings.advice]


def test_advice_follows_the_table(findings):
    smallest, hardest, each_class, size, _ = (only(findings.comparison, rule=advice.rule) for advice in findings.advice)
    guaranteed = [only(findings.comparison, rule=name) for name in ("average error", "APS", "RAPS")]
    assert smallest.mean_size <= min(row.mean_size for row in guaranteed)
    assert hardest.hardest_tenth_error <= min(row.hardest_tenth_error for row in guaranteed)
    assert each_class.mean_size == min(row.mean_size for row in findings.comparison if "per class" in row.rule)
    assert size.error < only(findings.comparison, rule="top-k").error


@pytest.mark.parametrize(
    ("mean_size", "rule", "why"), [(1.99, "top-k", "needs no fit"), (1.2, "average size", "gives smaller sets")]
)
def test_a_draw_on_error_is_called_one_and_goes_to_clearly_smaller_sets(findings, mean_size, rule, why):
    sizes = {"top-k": 2, "average size": mean_size, "hybrid size": mean_size}
    table = [row._replace(error=0, mean_size=sizes.get(row.rule, row.mean_size)) for row in findings.comparison]
    advice = advise(trial_of(LOGITS, LABELS), table)[3]
    assert advice.rule == rule
    assert f"The errors are equal on these rows, and {rule} {why}" in advice.reason


def test_no_rule_is_advised_on_too_few_rows():
    mean, each_class, _, each_level = findings_of(trial_of(*calibrated(30))).advice
    assert (mean.rule, each_class.rule, each_level.rule) == (None, None, None)
    assert "needs 19 rows" in mean.reason
    assert "needs 99 rows" in each_level.reason
    assert "8 of 8 classes" in each_class.reason


def test_published_accuracy_stands_only_beside_a_full_resnet152_run():
    paper = {"model": "resnet152", "weights": "IMAGENET1K_V1", "dataset": "ImageNet"}
    full, partial = trial_of(*calibrated(50_000, 3)), trial_of(*calibrated(500, 3))

    def published(trial, **changes):
        return classifier_quality(trial, reliability(trial), paper | changes)[2:4]

    assert published(full) == (0.78312, 0.94046)
    assert published(full, weights="IMAGENET1K_V2") == (0.82284, 0.96002)
    others = [published(full, **{key: "other"}) for key in paper]
    assert {published(partial), *others} == {(None, None)}


def test_the_default_size_shrinks_with_the_classes():
    assert [StudySettings().size_for(classes) for classes in (2, 10, 20, 25, 1000)] == [1, 2, 4, 5, 5]
