"""Guarantees that count images or texts, and not their pixels or tokens."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import rel_entr
from scipy.stats import binom

import setvalued_torch as sv
from tests.catalogue import draw, noise_for, same_state, seeded, stored_fit


def texts(count, length, seed=0):
    """Of unequal lengths, each with a difficulty of its own that the logits do not show."""
    generator = seeded(seed)
    labels = torch.randint(4, (count, length), generator=generator)
    clarity = 0.5 + 3 * torch.rand(count, 1, 1, generator=generator)
    logits = torch.randn(count, length, 4, generator=generator) + clarity * torch.nn.functional.one_hot(labels, 4)
    lengths = torch.randint(1, length + 1, (count, 1), generator=generator)
    return logits, labels.where(torch.arange(length) < lengths, -100)


def losses(sets, labels):
    counted = labels >= 0
    missed = ~sets.gather(-1, labels.clamp(min=0)[..., None])[..., 0] & counted
    return missed.sum(1), counted.sum(1)


def is_allowed(guarantee, loss, n, error=Fraction(1, 5), delta=0.05):
    if guarantee != "pac":
        return (loss + 1) / (n + 1) <= error if guarantee == "marginal" else loss / n <= error
    risk, error = float(loss / n), float(error)
    hoeffding = math.exp(-n * (rel_entr(risk, error) + rel_entr(1 - risk, 1 - error)))
    return risk < error and min(hoeffding, math.e * binom.cdf(math.ceil(loss), n, error)) <= delta


@pytest.mark.parametrize("guarantee", ["plugin", "marginal", "pac"])
@pytest.mark.parametrize(("count", "length"), [(15, 3), (24, 10), (200, 2), (60, 1)])
def test_the_threshold_is_the_highest_that_meets_the_condition(guarantee, count, length):
    logits, labels = texts(count, length)
    p = logits.softmax(-1)

    def meets(threshold):
        return is_allowed(
            guarantee, sum(map(Fraction, *(each.tolist() for each in losses(p >= threshold, labels)))), count
        )

    threshold = sv.AverageError(0.2, guarantee=guarantee, unit="example", from_logits=False).fit(p, labels).threshold
    assert meets(threshold)
    assert not meets(torch.tensor(threshold).nextafter(torch.tensor(1.0)))


@pytest.mark.parametrize("kind", [sv.AverageError, sv.APS])
@pytest.mark.slow
def test_the_guarantees_hold_where_counting_rows_fails(kind):
    logits, labels = texts(1500, 24, seed=10**6)

    def risks(**keywords):
        rule = kind(0.2, **keywords)
        found = (losses(rule.fit(*texts(30, 24, seed))(logits), labels) for seed in range(100))
        return np.array([float((missed / counted).mean()) for missed, counted in found])

    marginal = risks(unit="example")
    assert 0.2 - 2 / 31 < marginal.mean() <= 0.2
    assert (risks(unit="example", guarantee="pac") > 0.2).mean() <= 0.05
    if kind is sv.AverageError:
        assert (risks(unit="row", guarantee="pac") > 0.2).mean() > 0.1


@pytest.mark.parametrize(
    "kind", [sv.AverageError, partial(sv.AverageError, per_class=True), partial(sv.APS, per_difficulty=2), sv.RAPS]
)
def test_batches_of_any_size_order_and_padding_give_one_fit(kind):
    logits, labels = texts(90, 12)
    streamed = kind(0.2, unit="example")
    for rows in torch.randperm(90, generator=seeded(1)).split(7):
        longest = int((labels[rows] >= 0).sum(1).max())
        streamed.update(logits[rows, :longest], labels[rows, :longest])
    streamed.update(logits[:2], torch.full((2, 12), -100))
    assert same_state(streamed.finalize(), kind(0.2, unit="example").fit(logits, labels))


def test_images_larger_than_a_block_count_once():
    logits, labels = draw(12 * 200 * 200, 3)
    rule = sv.AverageError(0.1, unit="example", guarantee="plugin", dim=1)
    rule.fit(logits.view(12, 200, 200, 3).movedim(-1, 1), labels.view(12, 200, 200))
    assert stored_fit(rule)["rows"] == 12
    assert rule.threshold == sv.AverageError(0.1, guarantee="plugin").fit(logits, labels).threshold


def test_whole_examples_are_set_aside_for_tuning_and_for_the_temperature():
    model = sv.SetValuedClassifier(torch.nn.Identity(), sv.RAPS(0.2, unit="example"), "fit")
    assert stored_fit(model.calibrate([texts(100, 12)], progress=False))["rows"] == 40


def test_too_few_examples_give_full_sets_however_many_rows_they_have():
    logits, labels = texts(5, 200)
    with pytest.warns(UserWarning, match="needs at least 9 examples, and there are 5"):
        rule = sv.APS(0.1, unit="example").fit(logits, labels)
    assert rule(logits, **noise_for(rule, 5, 200)).all()


def test_dependent_rows_are_not_taken_for_independent_in_silence():
    logits, labels = texts(40, 12)
    with pytest.warns(UserWarning, match="Pass unit='example'"):
        sv.AverageError(0.1, guarantee="pac").fit(logits, labels)
    with pytest.warns(UserWarning, match="do not flatten"):
        sv.AverageError(0.1, unit="example").fit(logits.flatten(0, 1), labels.flatten())

    def calibrate(**keywords):
        model = sv.SetValuedClassifier(torch.nn.Flatten(0, 1), sv.AverageError(0.1, **keywords))
        model.calibrate([(logits, labels.flatten())], progress=False)

    with pytest.warns(UserWarning, match="Pass unit='example'"):
        calibrate(guarantee="pac")
    with pytest.raises(ValueError, match=r"shape \(480, 4\) for 40 samples"):
        calibrate(unit="example")
