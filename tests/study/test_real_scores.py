"""Faults that a reader would find in the reports on 500 ImageNet photos and on MNIST."""

import numpy as np
import pytest

from tests.study.runs import figure_rows, only, study_of_arrays

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def photos(data_dir, tmp_path_factory):
    with np.load(data_dir / "scores/imagenet_resnet50.npz") as file:
        arrays = {name: file[name][:500] for name in ("logits", "labels")}
    provenance = '{"dataset": "ImageNet", "model": "resnet50"}'
    return study_of_arrays(tmp_path_factory.mktemp("photos"), most_splits=20, provenance=provenance, **arrays)


def study_of_digits(data_dir, folder, flags=""):
    with np.load(data_dir / "scores/mnist.npz") as file:
        arrays = {name: file[name] for name in ("probabilities", "labels")}
    counts = [5923, 6742, 5958, 6131, 5842, 5421, 5918, 6265, 5851, 5949]
    return study_of_arrays(folder, flags, most_splits=20, class_counts=counts, **arrays)


def test_an_unlucky_split_of_few_rows_is_averaged_out(photos):
    """The first split alone errs on 0.092, and the mean over all possible splits is 12 / 251."""
    row = only(photos.comparison, rule=photos.advice[0].rule)
    assert (photos.setup.splits, row.rule) == (16, "average error")
    assert row.error == pytest.approx(12 / 251, abs=0.004)
    assert row.error_std == pytest.approx(0.02, abs=0.005)
    assert f"± {row.error_std:.4f}" in photos.advice[0].reason


def test_the_guaranteed_rule_is_drawn_within_its_bound(photos):
    errors = [row.error_mean for row in figure_rows(photos, "2-sample-size") if row.rule == "average error, marginal"]
    assert len(errors) == 12
    assert sum(error > 0.05 for error in errors) <= 2  # Some sample sizes have an expected error of exactly 0.05.
    assert max(errors) < 0.053


def test_levels_of_difficulty_that_gain_nothing_beyond_chance_are_not_advised(photos):
    assert photos.advice[4].rule is None
    assert "--per-difficulty 5) did not help" in photos.advice[4].reason


def test_a_run_on_one_of_the_papers_data_sets_is_set_against_that_one(photos):
    assert {claim.dataset for claim in photos.claims} == {"ImageNet", None}
    assert {claim.figure for claim in photos.claims} == {3, 4, 5, 6, 7, 8}
    assert "<h1>Label sets for ImageNet with resnet50</h1>" in (photos.folder / "report.html").read_text("utf-8")


def test_no_rule_that_is_advised_for_digits_errs_more_than_the_best_label(data_dir, tmp_path):
    study = study_of_digits(data_dir, tmp_path)
    assert (study.setup.error, study.setup.zoom) == (0.002, 0.008)
    advised = [only(study.comparison, rule=advice.rule) for advice in study.advice[:-1] if advice.rule]
    assert max(row.error for row in advised) < (1 - study.classifier.top1) / 2
    assert not [row for row in advised if "--class-counts" in row.fit_flags]


def test_a_bound_that_the_best_label_meets_is_answered_with_the_best_label(data_dir, tmp_path):
    study = study_of_digits(data_dir, tmp_path, "--error 0.05")
    assert "already meets the bound of 0.05" in study.cautions[0]
    assert "already meets the bound" in study.advice[0].reason
    assert [advice.fit_flags for advice in study.advice[:3]] == ["--rule top-k --k 1", "--rule top-k --k 1", None]
