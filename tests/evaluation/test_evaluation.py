import pytest
import torch
from scipy.stats import binomtest
from torchmetrics.functional.classification import multiclass_calibration_error

import setvalued_torch as sv
from tests.catalogue import draw

SETS = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1], [1, 0, 0], [1, 1, 1]]).bool()
LABELS = [0, 0, 0, 1, 1, -100]


def test_every_figure_by_hand():
    result = sv.evaluate(SETS, LABELS, target_error=0.1)
    assert (result.count, result.error, result.coverage, result.mean_size, result.empty_share) == (
        5,
        0.4,
        0.6,
        1.4,
        0.2,
    )
    assert result.size_counts.tolist() == [1, 2, 1, 1]
    assert result.coverage_by_size.tolist() == [0, 0.5, 1, 1]
    assert result.class_error.tolist() == pytest.approx([1 / 3, 0.5, torch.nan], nan_ok=True)
    assert result.class_size.tolist() == pytest.approx([1, 2, torch.nan], nan_ok=True)
    assert result.f_beta(2) == pytest.approx(5 * 0.6 / 5.4)
    assert result.coverage_gap == pytest.approx((0.9 - 2 / 3 + 0.4) / 2)


def test_a_rare_class_is_not_hidden_and_an_absent_one_does_not_count():
    result = sv.evaluate(torch.tensor([True, False, False]).expand(100, 3), [0] * 95 + [1] * 5)
    assert (result.coverage, result.worst_class_coverage, result.mean_class_coverage) == (0.95, 0, 0.5)


@pytest.mark.parametrize("misses", [0, 7, 40])
def test_the_interval_is_wilsons(misses):
    result = sv.evaluate(torch.tensor([True, False]).expand(40, 2), [1] * misses + [0] * (40 - misses))
    assert result.error_interval(0.9) == pytest.approx(binomtest(misses, 40).proportion_ci(0.9, "wilson"))


def test_results_print_readably():
    lines = str(sv.evaluate(SETS, LABELS)).splitlines()
    assert lines[:2] == ["5 rows, 2 of 3 classes", "error           0.4000  (95 % interval 0.1176 to 0.7693)"]
    assert lines[-3].split() == ["1", "0.4000", "0.5000"]


def test_pixels_count_as_rows():
    logits, labels = draw(120)
    sets = sv.Penalized(0.1)(logits)
    as_pixels = sv.evaluate(sets.view(2, 6, 10, 10).movedim(-1, 1), labels.view(2, 6, 10), dim=1)
    assert str(as_pixels) == str(sv.evaluate(sets, labels))


@pytest.mark.parametrize(
    ("sets", "labels", "message"),
    [(SETS.float(), LABELS, "bool mask"), (SETS, [0], "one number for each row"), (SETS, [-100] * 6, "no rows")],
)
def test_mistakes_are_named(sets, labels, message):
    with pytest.raises(ValueError, match=message):
        sv.evaluate(sets, labels)


def test_probability_quality_equals_independent_implementations():
    logits, labels = draw(3000, 400)
    logits = logits * 2
    expected = multiclass_calibration_error(logits.softmax(-1), labels, 400, n_bins=15)
    assert sv.expected_calibration_error(logits, labels) == pytest.approx(float(expected), abs=1e-6)
    loss = float(torch.nn.functional.cross_entropy(logits.double(), labels))
    assert sv.negative_log_likelihood(logits, labels) == pytest.approx(loss)
    assert sv.negative_log_likelihood(logits.softmax(-1), labels, from_logits=False) == pytest.approx(loss)
