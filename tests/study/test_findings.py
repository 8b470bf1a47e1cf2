"""The numbers in the study's files are those that the library's rules give on the same halves."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import setvalued_torch as sv
from setvalued_torch.study.experiments import by_class, plane
from tests.study.made_up import calibrated, data_of
from tests.study.runs import figure_rows, halves, only, study_of_arrays

FIRST, SECOND = halves(np.arange(4000))
PLACES = np.concatenate([FIRST, SECOND]).argsort()  # so that the first 2,000 rows are fitted on
LOGITS, LABELS = calibrated(4000, 10)
FITTING, MEASURING = (torch.from_numpy(2 * half) for half in np.split(LOGITS, 2))  # Overconfident by T = 2.
FITTING_LABELS, MEASURING_LABELS = np.split(LABELS, 2)
TRUE_CHANCES = torch.from_numpy(LOGITS).double().softmax(1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    arrays = {"logits": 2 * LOGITS[PLACES], "labels": LABELS[PLACES], "votes": TRUE_CHANCES[PLACES]}
    return study_of_arrays(tmp_path_factory.mktemp("study"), "--train-size 25000", **arrays)


@pytest.fixture(scope="module")
def tiny_study(tmp_path_factory):
    logits, labels = calibrated(30)
    return study_of_arrays(tmp_path_factory.mktemp("study"), logits=logits, labels=labels)


def test_accuracy_temperature_and_calibration_error(study):
    quality = study.classifier
    assert quality.top1 == (LOGITS.argmax(1) == LABELS).mean()
    assert quality.top5 == sv.evaluate(sv.TopK(5)(LOGITS), LABELS).coverage
    assert quality.temperature == sv.TemperatureScaling().fit(FITTING, FITTING_LABELS).temperature
    assert quality.temperature == pytest.approx(2, abs=0.1)
    expected = [sv.expected_calibration_error(MEASURING / t, MEASURING_LABELS) for t in (1, quality.temperature)]
    assert [quality.calibration_error_raw, quality.calibration_error_tempered] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("variant", ["raw", "temperature", "temperature and offset"])
def test_quantiles_of_class_errors_and_of_true_errors(study, variant):
    temperature = 1 if variant == "raw" else study.classifier.temperature
    sets = sv.PointwiseError(0.1, 0.02 * ("offset" in variant))(MEASURING / temperature)
    class_errors = sv.evaluate(sets, MEASURING_LABELS).class_error
    true_errors = (TRUE_CHANCES[2000:] * ~sets).sum(1)
    for figure, errors in (("1-pointwise-bound", class_errors), ("1-pointwise-votes", true_errors)):
        expected = [*np.quantile(errors, [0.1, 0.25, 0.5, 0.75, 0.9]), errors.mean(), (errors > 0.1).double().mean()]
        row = only(figure_rows(study, figure), variant=variant, bound=0.1)
        assert row[2:] == pytest.approx(list(map(float, expected)), abs=1e-9)


def test_true_errors_by_difficulty_stand_beside_the_papers_rule(study):
    by_level = [sv.AverageError(0.05, per_difficulty=5, min_size=least) for least in (0, 1)]
    masks = [rule.fit(FITTING, FITTING_LABELS)(MEASURING) for rule in by_level]
    masks.insert(0, sv.PointwiseError(0.05)(MEASURING / study.classifier.temperature))
    hardest = MEASURING.softmax(1).amax(1) < FITTING.softmax(1).amax(1).sort().values[399]
    for row, sets in zip(study.true_errors, masks, strict=True):
        errors = (TRUE_CHANCES[2000:] * ~sets).sum(1)
        expected = sets.sum(1), errors, errors[hardest], errors > 0.05, errors > 0.5
        found = row.mean_size, row.mean, row.hardest_level_mean, row.share_above_bound, row.share_above_half
        assert found == pytest.approx([float(values.double().mean()) for values in expected])
    on_the_curve = only(figure_rows(study, "1-pointwise-votes"), variant="per difficulty", bound=0.05)
    assert on_the_curve.mean == pytest.approx(study.true_errors[1].mean)


def test_without_a_training_size_or_votes_their_parts_are_left_out(tiny_study):
    assert {row.variant for row in figure_rows(tiny_study, "1-pointwise-bound")} == {"raw", "temperature"}
    assert (tiny_study.true_errors, list(tiny_study.folder.glob("*votes*"))) == ([], [])


def test_the_first_sample_size_by_the_librarys_rules(study):
    reached = figure_rows(study, "2-sample-size")
    generator = np.random.default_rng([0, 2])
    draws = [generator.choice(2000, 19) for _ in range(10)]
    rules = {
        "average size": sv.AverageSize(2),
        "average error, plugin": sv.AverageError(0.05, guarantee="plugin"),
        "average error, marginal": sv.AverageError(0.05),
    }
    for name, rule in rules.items():
        results = [
            sv.evaluate(rule.fit(FITTING[rows], FITTING_LABELS[rows])(MEASURING), MEASURING_LABELS) for rows in draws
        ]
        errors, sizes = np.array([(result.error, result.mean_size) for result in results]).T
        expected = (errors.mean(), errors.std(ddof=1), sizes.mean(), sizes.std(ddof=1))
        assert only(reached, rule=name, rows=19)[3:] == pytest.approx(expected)
        assert 0 < only(reached, rule=name, rows=2000).size_std < sizes.std() / 3


def test_each_class_of_a_histogram(study):
    rule = sv.AverageError(0.1, guarantee="plugin").fit(FITTING, FITTING_LABELS)
    result = sv.evaluate(rule(MEASURING), MEASURING_LABELS)
    points = [point[4:] for point in figure_rows(study, "6-class-histograms") if point[:2] == ("average error", 0.1)]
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
def test_the_conformal_rules_are_in_the_table_and_on_the_plane(study, name, rule):
    for error in (0.2, 0.05):
        sets = rule(error, per_class="per class" in name).fit(FITTING, FITTING_LABELS)(MEASURING)
        result = sv.evaluate(sets, MEASURING_LABELS, target_error=error)
        assert only(figure_rows(study, "5-error-size-plane"), rule=name, bound=error)[2:] == (
            result.error,
            result.mean_size,
        )
    row = only(study.comparison, rule=name)
    hardest = MEASURING.softmax(1).amax(1).argsort()[:200]
    assert (row.error, row.largest_size) == (result.error, sets.sum(1).max())
    assert row.class_gap == pytest.approx(result.coverage_gap, abs=1e-15)
    assert row.hardest_tenth_error == sv.evaluate(sets[hardest], MEASURING_LABELS[hardest]).error


def test_the_plane_has_every_formulation(study):
    assert len({point.rule for point in figure_rows(study, "5-error-size-plane")}) == 16


def test_bounds_that_cannot_be_met_get_a_note_and_no_advice(tmp_path):
    logits, labels = calibrated(400, 40)
    study = study_of_arrays(tmp_path, "--size 1", logits=logits, labels=labels)
    row = only(study.comparison, rule="average error + point-wise size")
    assert row.error is None
    assert "Raise --max-size" in row.note
    assert row.rule not in [advice.rule for advice in study.advice]


def test_with_two_splits_the_table_has_their_mean_and_their_spread(tmp_path):
    study = study_of_arrays(tmp_path, most_splits=2, logits=LOGITS[PLACES], labels=LABELS[PLACES])
    first, second = slice(2000), slice(2000, None)
    results = [
        sv.evaluate(sv.AverageError(0.05).fit(LOGITS[fitted], LABELS[fitted])(LOGITS[measured]), LABELS[measured])
        for fitted, measured in ((first, second), (second, first))
    ]
    reached = np.array([(result.error, result.mean_size) for result in results])
    row = only(study.comparison, rule="average error")
    assert [row.error, row.mean_size] == pytest.approx(reached.mean(0))
    assert [row.error_std, row.size_std] == pytest.approx(reached.std(0, ddof=1))


def drawn(experiment):
    result = experiment.run(data_of(LOGITS[:400], LABELS[:400]))
    result.draw(figure := Figure(layout="constrained"), result.rows)
    return figure


def test_the_papers_formulations_have_a_panel_of_their_own():
    labels = {text.get_text() for text in drawn(plane).subfigs[0].legends[0].get_texts()}
    assert labels == {"top-k", "point-wise error", "average size", "average error"}


def test_the_cells_of_top_k_are_centred_on_k():
    (axes,) = (axes for axes in drawn(by_class).axes if axes.get_title() == "top-2")
    (mesh,) = axes.collections
    (column,) = np.flatnonzero(mesh.get_array().count(0))
    assert np.sqrt(mesh.get_coordinates()[0, column : column + 2, 0].prod()) == pytest.approx(2)


def test_no_rule_is_advised_on_too_few_rows(tiny_study):
    mean, _, each_class, _, each_level, referring = tiny_study.advice
    assert referring.rule is None
    assert (mean.rule, each_class.rule, each_level.rule) == (None, None, None)
    assert "needs 19 rows" in mean.reason
    assert "needs 99 rows" in each_level.reason
    assert "8 of 8 classes" in each_class.reason
