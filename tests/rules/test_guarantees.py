"""Each promise, over many draws of the calibration rows."""

from functools import partial

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.rules.guarantee import Guarantee
from tests import reference
from tests.catalogue import draw, seeded

pytestmark = pytest.mark.slow
ADAPTIVE_AND_NOT = {
    "average-error": sv.AverageError,
    "aps": sv.APS,
    "aps-fixed": partial(sv.APS, randomized=False),
    "raps": partial(sv.RAPS, penalty=0.01, k_reg=2),
    "raps-tuned": sv.RAPS,
}


def true_errors(rule, rows, draws):
    """The error of each fit on the population, whose probabilities are known."""
    logits, _ = draw(2000, 6)
    p, generator, errors = logits.softmax(-1), seeded(1), []
    for _ in range(draws):
        points = torch.randint(2000, (rows,), generator=generator)
        rule.fit(logits[points], torch.multinomial(p[points], 1, generator=generator))
        errors.append(float((p * ~rule(logits)).sum(-1).mean()))
    return np.array(errors)


def assert_mean_is(values, expected, deviations=4):
    assert np.all(abs(values.mean(0) - expected) <= deviations * values.std(0) / len(values) ** 0.5)


@pytest.mark.parametrize("bounds", [{}, {"max_pointwise_error": 0.5}, {"min_size": 1}], ids=str)
def test_marginal_keeps_the_expected_error(bounds):
    assert_mean_is(true_errors(sv.AverageError(0.1, **bounds), 39, 600), 0.1)


def test_marginal_keeps_the_expected_error_under_a_cap():
    assert_mean_is(true_errors(sv.AverageError(0.2, max_size=3), 199, 300), 0.2)


def test_plugin_errs_high_on_few_rows():
    assert_mean_is(true_errors(sv.AverageError(0.1, guarantee="plugin"), 20, 600), 3 / 21)


@pytest.mark.parametrize("kind", [sv.AverageError, sv.APS])
def test_pac_keeps_the_error_with_high_probability(kind):
    failures = true_errors(kind(0.1, guarantee="pac", delta=0.12), 100, 600) > 0.1
    assert_mean_is(failures, 0.1172)  # P(Binomial(100, 0.1) ≤ 6), the nearest to delta that 100 rows allow


@pytest.mark.parametrize(("error", "delta"), [(0.1, 0.05), (0.01, 0.001), (0.5, 0.25), (0.9, 0.5)])
def test_pac_counts_equal_the_binomial_definition(error, delta):
    rule = sv.AverageError(error, guarantee="pac", delta=delta)
    for rows in (1, 2, 5, 28, 29, 100, 1500):
        assert Guarantee("pac", error, delta).rows_to_cover(rows) == reference.rows_to_cover(rule, rows)


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")  # 19 rows can all be right
@pytest.mark.parametrize(("rows", "expected"), [(38, 0.1), (78, 0.1), (300, 15 / 151)])
def test_a_fitted_temperature_does_not_spoil_the_guarantee(rows, expected):
    logits, labels = draw(100_000, 6)
    model, errors = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), "fit"), []
    for part in torch.arange(200 * rows).view(200, rows):
        model.calibrate([(logits[part] * 3, labels[part])], progress=False)
        errors.append(sv.evaluate(model(logits[-4000:] * 3), labels[-4000:]).error)
    assert_mean_is(np.array(errors), expected)


def test_one_seed_leaves_no_bias_where_the_noise_decides_everything():
    errors = []
    for seed in range(400):
        logits, labels = draw(49 + 50, seed=seed, scale=30)
        errors.append(sv.evaluate(sv.APS(0.1).fit(logits[:49], labels[:49])(logits[49:]), labels[49:]).error)
    assert_mean_is(np.array(errors), 0.1)


def over_splits(kind, logits, labels, fit_rows, per_class):
    for seed in range(200):
        order = torch.randperm(len(labels), generator=seeded(seed))
        fit, test = order[:fit_rows], order[fit_rows:]
        rule = kind(0.1, per_class=per_class).fit(logits[fit], labels[fit])
        yield sv.evaluate(rule(logits[test]), labels[test])


@pytest.mark.parametrize("kind", ADAPTIVE_AND_NOT.values(), ids=ADAPTIVE_AND_NOT)
def test_mean_error_over_real_splits(kind, cifar100):
    logits, labels = cifar100
    errors = np.array([result.error for result in over_splits(kind, logits[:2500], labels[:2500], 1249, False)])
    assert_mean_is(errors, 0.1)


@pytest.mark.parametrize("kind", ADAPTIVE_AND_NOT.values(), ids=ADAPTIVE_AND_NOT)
def test_mean_error_of_each_class_over_real_splits(kind, cifar100):
    logits, labels = cifar100
    logits, labels = logits[labels < 10, :10], labels[labels < 10]
    errors = np.array([result.class_error.numpy() for result in over_splits(kind, logits, labels, 700, True)])
    noise = 4 * errors.std(0) / 200**0.5
    assert (errors.mean(0) <= 0.1 + noise).all()
    assert (errors.mean(0) >= 0.1 - 1 / 50 - noise).all()  # n rows of a class overshoot by less than 1 / n
