import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import setvalued_torch as sv
from tests.catalogue import draw, same_state

pytestmark = pytest.mark.usefixtures("path")


def optimum(logits, labels):
    def loss(log_temperature):
        return float(torch.nn.functional.cross_entropy(logits.double() / math.exp(log_temperature), labels))

    return math.exp(minimize_scalar(loss, bounds=(-13, 13), options={"xatol": 1e-9}).x)


@pytest.mark.parametrize(("lead", "expected"), [(4, 3.6410), (0.5, 0.4551)])
@pytest.mark.parametrize("inference", [False, True])
def test_closed_form(lead, expected, inference):
    with torch.inference_mode(inference):
        scaling = sv.TemperatureScaling().fit(torch.tensor([[lead, 0.0]] * 4), [0, 0, 0, 1])
    assert scaling.temperature == pytest.approx(expected, abs=5e-5)


def test_known_answers(imagenet, cifar100):
    assert sv.TemperatureScaling().fit(*imagenet).temperature == pytest.approx(1.23174, abs=5e-6)
    logits, labels = cifar100
    assert sv.TemperatureScaling().fit(logits[:5000], labels[:5000]).temperature == pytest.approx(1.05947, abs=5e-6)


@pytest.mark.parametrize("scale", [1e-5, 1e-2, 0.7, 1, 30, 1e4])
@pytest.mark.parametrize("shape", [(60, 3), (3000, 10), (400, 2000), (70_000, 8)], ids=str)
def test_reaches_the_optimum_at_every_scale(scale, shape):
    logits, labels = draw(*shape)
    logits = (logits + 5) * scale
    assert sv.TemperatureScaling().fit(logits, labels).temperature == pytest.approx(optimum(logits, labels), rel=1e-4)


@pytest.mark.parametrize(("labels", "bound"), [([0, 1], 1e-6), ([1, 0], 1e6)])
@pytest.mark.parametrize("lead", [0.1, 3, 500])
def test_no_optimum_gives_the_bound_and_a_warning(labels, bound, lead):
    with pytest.warns(sv.GuaranteeWarning, match="hit its bound"):
        assert sv.TemperatureScaling().fit(torch.eye(2) * lead * 2, labels).temperature == bound


def test_scores_that_no_temperature_changes_leave_it_at_one():
    assert sv.TemperatureScaling().fit(torch.zeros(4, 3), [0, 1, 2, 0]).temperature == 1


def test_exact_zeros_leave_the_temperature_finite(data_dir):
    with np.load(data_dir / "scores/20news.npz") as file:
        probabilities, labels = torch.tensor(file["probabilities"]), torch.tensor(file["labels"]).long()
    possible = probabilities[range(len(labels)), labels] > 0
    expected = optimum(probabilities[possible].log(), labels[possible])
    assert not possible.all()
    assert sv.TemperatureScaling(from_logits=False).fit(probabilities, labels).temperature == pytest.approx(
        expected, 1e-4
    )


@pytest.mark.parametrize("mask", [-torch.inf, torch.finfo(torch.float32).min])
def test_masked_classes_and_impossible_labels_do_not_count(mask):
    logits, labels = draw(300)
    masked = torch.cat([logits, torch.full((300, 2), mask)], 1)
    scaling = sv.TemperatureScaling().fit(torch.cat([masked, masked[:5]]), torch.cat([labels, torch.full((5,), 11)]))
    assert scaling.temperature == pytest.approx(optimum(logits, labels), rel=1e-4)


def test_a_call_divides_and_lets_gradients_through():
    logits = torch.ones(2, 3, requires_grad=True)
    sv.TemperatureScaling(4)(logits).sum().backward()
    assert (logits.grad == 0.25).all()
    assert sv.TemperatureScaling(2, from_logits=False)([0.25, 0.75]).exp().tolist() == pytest.approx([0.5, 0.75**0.5])


def test_the_temperature_is_saved_and_never_cast():
    scaling, restored = sv.TemperatureScaling().fit(*draw(100)), sv.TemperatureScaling()
    fitted = scaling.temperature
    restored.load_state_dict(scaling.half().state_dict())
    assert same_state(restored, scaling)
    assert restored.temperature == fitted != 1
