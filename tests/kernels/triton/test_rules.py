"""Every rule, fitted and called through the kernels, against the reference."""

import math

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from tests import reference
from tests.catalogue import RULES, draw, every_rule, noise_for
from tests.kernels.triton.hard_inputs import awkward

SLACK = 1e-5


def assert_as_the_reference(rule, scores, device):
    noise = noise_for(rule, len(scores))
    found = rule(scores.to(device), **noise).cpu().numpy()
    tight, loose = (reference.sets(rule, scores, slack=slack, **noise) for slack in (-SLACK, SLACK))
    assert (tight <= found).all()
    assert (found <= loose).all()
    assert (tight != loose).mean() < 0.01


def fitted(rule, scores, labels, device):
    noise = noise_for(rule, len(scores))
    rule.fit(scores.to(device), labels.to(device), **noise)
    is_tuned = isinstance(rule, sv.RAPS) and "penalty" not in repr(rule)
    if not (is_tuned or isinstance(rule, sv.TopK | sv.Penalized | sv.PointwiseError)):
        np.testing.assert_allclose(rule.threshold, reference.threshold(rule, scores, labels, **noise), rtol=SLACK)
    return rule


@every_rule
def test_on_awkward_rows(device, new_rule, launches):
    logits, labels = draw(2000, 70)
    rule = fitted(new_rule(), logits, labels, device)
    assert_as_the_reference(rule, torch.cat([logits[-64:], awkward(logits)]), device)
    assert "_label_sets" in launches

    logits = logits[:6]
    logits[0, 3], logits[1, 69], logits[2], logits[3], logits[4, 0] = math.nan, math.inf, -math.inf, math.nan, -math.nan
    noise = noise_for(rule, 6)
    sets = rule(logits.to(device), **noise).cpu()
    assert sets[:5].all()
    assert not sets[5].all()


@every_rule
def test_on_cifar100(device, new_rule, cifar100):
    logits, labels = cifar100
    assert_as_the_reference(fitted(new_rule(), logits[:2000], labels[:2000], device), logits[-500:], device)


@pytest.mark.parametrize("name", ["top-k", "pointwise-error", "hybrid-size", "hybrid-error", "raps"])
def test_on_imagenet_in_bfloat16(device, name, imagenet):
    logits, labels = imagenet[0].bfloat16(), imagenet[1]
    assert_as_the_reference(fitted(RULES[name](), logits[:256], labels[:256], device), logits[-128:], device)


@pytest.mark.parametrize("name", ["pointwise-error", "average-size", "hybrid-error", "aps"])
def test_on_probabilities_with_zeros_and_subnormals(device, name, data_dir):
    with np.load(data_dir / "scores/20news.npz") as arrays:
        scores, labels = torch.from_numpy(arrays["probabilities"]).float(), torch.from_numpy(arrays["labels"]).long()
    scores[::2, ::2] += 2.0**-140
    rule = fitted(RULES[name](from_logits=False), scores[:3000], labels[:3000], device)
    assert_as_the_reference(rule, scores[-1000:], device)


@pytest.mark.parametrize("from_logits", [True, False])
def test_an_error_of_zero_keeps_every_possible_label(device, from_logits):
    scores = torch.tensor([[0, -200, -math.inf]] if from_logits else [[1, 2.0**-149, 0]], device=device)
    assert sv.PointwiseError(0, from_logits=from_logits)(scores).tolist() == [[True, True, False]]


def test_the_temperature_is_the_known_one(device, imagenet, launches):
    logits, labels = (part.to(device) for part in imagenet)
    assert sv.TemperatureScaling().fit(logits, labels).temperature == pytest.approx(1.23174, abs=1e-5)
    assert set(launches) == {"_gap_moments"}
