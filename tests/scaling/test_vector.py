import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax

import setvalued_torch as sv
from setvalued_torch.fitting import spill
from tests.catalogue import draw, seeded


def biased(rows, classes=6, seed=0):
    logits, labels = draw(rows, classes, seed)
    return 1.7 * logits + 2 * torch.randn(classes, generator=seeded(5)), labels


def log_loss(logits, labels):
    own = logits.log_softmax(-1)[range(len(labels)), labels]
    return -float(own[own.isfinite()].mean())


def halves(data_dir, name):
    with np.load(data_dir / f"scores/{name}.npz") as arrays:
        from_logits = "logits" in arrays
        scores, labels = arrays["logits" if from_logits else "probabilities"], arrays["labels"].astype(np.int64)
    fits = (
        kind(from_logits=from_logits).fit(scores[::2], labels[::2])
        for kind in (sv.TemperatureScaling, sv.VectorScaling)
    )
    return [log_loss(fit(scores[1::2]), labels[1::2]) for fit in fits]


@pytest.mark.parametrize(("rows", "classes"), [(2000, 2), (1000, 6), (600, 17)])
@pytest.mark.slow
def test_the_fit_is_the_optimum(rows, classes):
    logits, labels = biased(rows, classes)
    with torch.inference_mode():
        scaling = sv.VectorScaling().fit(logits, labels)
    assert scaling.temperature == sv.TemperatureScaling().fit(logits, labels).temperature
    x = log_softmax(logits.double().numpy() / scaling.temperature, axis=1)

    def objective(shift):
        logs = log_softmax((1 + shift[:classes]) * x + shift[classes:], axis=1)
        return -logs[range(rows), labels].mean() + classes / rows * shift @ shift

    best = minimize(objective, np.zeros(2 * classes), tol=1e-10)
    found = torch.cat([scaling.weights - 1, scaling.biases]).double().numpy()
    assert objective(found) == pytest.approx(best.fun, abs=1e-6)
    assert found == pytest.approx(best.x, abs=5e-3)
    assert scaling(logits).numpy() == pytest.approx((1 + found[:classes]) * x + found[classes:], abs=1e-4)


def test_the_known_answer(data_dir):
    assert halves(data_dir, "agnews_gpt2") == pytest.approx([1.1065, 0.7425], abs=5e-5)


@pytest.mark.parametrize("name", ["imagenet_resnet50", "cifar100_repvgg", "mnist", "20news", "cifar10", "mmlu_llama"])
def test_it_does_no_harm_where_a_temperature_is_enough(data_dir, name):
    temperature, vector = halves(data_dir, name)
    assert vector <= 1.01 * temperature


def test_a_stream_on_disk_pixels_and_probabilities_give_the_same_fit(monkeypatch):
    logits, labels = biased(2400)
    expected = sv.VectorScaling().fit(logits, labels)(logits)
    monkeypatch.setattr(spill, "MEMORY_BUDGET", 1000)
    streamed = sv.VectorScaling()
    for batch in zip(logits.split(700), labels.split(700), strict=True):
        streamed.update(*batch)
    pixels = logits.view(6, 20, 20, 6).movedim(-1, 1)
    for found in (
        streamed.finalize()(logits),
        sv.VectorScaling(dim=1).fit(pixels, labels.view(6, 20, 20))(pixels).movedim(1, -1).reshape(-1, 6),
        sv.VectorScaling(from_logits=False).fit(logits.softmax(-1), labels)(logits.softmax(-1)),
    ):
        assert torch.allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("mask", [-math.inf, torch.finfo().min])
def test_a_masked_label_stays_impossible_under_a_negative_weight(mask):
    logits, labels = biased(4000)
    logits[:, 0] = -logits[:, 0]
    logits[::3, 0] = mask
    scaling = sv.VectorScaling().fit(logits, labels)
    assert scaling.weights[0] < 0
    assert (scaling(logits).softmax(-1)[:, 0] == 0).tolist() == (logits[:, 0] == mask).tolist()


@pytest.mark.parametrize("from_logits", [True, False])
def test_the_wrapper_fits_stores_and_applies_it(from_logits, tmp_path):
    logits, labels = biased(6000)
    scores = logits if from_logits else logits.softmax(-1)

    def new(**scaling):
        return sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1, from_logits=from_logits), **scaling)

    rows = [(scores[:3000], labels[:3000])]
    model = new(scaling=sv.VectorScaling()).calibrate(rows, progress=False)
    sets = model(scores[3000:])
    result = sv.evaluate(sets, labels[3000:])
    assert result.error == pytest.approx(0.1, abs=0.025)
    assert (
        result.mean_size < 0.9 * new(temperature="fit").calibrate(rows, progress=False)(scores).sum(-1).float().mean()
    )
    assert model.rule.judge(sets, labels[3000:]).calibration_rows == 1500

    model.save_calibration(tmp_path / "file.json")
    loaded = new(scaling=sv.VectorScaling())
    loaded.load_state_dict(model.state_dict())
    opened = sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), tmp_path / "file.json")
    for other in (loaded, opened, pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(scores[3000:]), sets)
    with pytest.raises(ValueError, match="also holds a scaling"):
        sv.Rule.from_calibration(tmp_path / "file.json")
    with pytest.raises(RuntimeError, match="VectorScaling"):
        new().load_state_dict(model.state_dict())

    assert torch.equal(model.scaling(scores), opened.scaling(scores))
    model.scaling.fit(scores[:500], labels[:500])
    with pytest.raises(sv.NotFittedError, match="calibrate"):
        model(scores)


def test_misuse_is_named():
    with pytest.raises(sv.NotFittedError, match="fit"):
        sv.VectorScaling()(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="3 classes, but the scaling was fitted on 6"):
        sv.VectorScaling().fit(*biased(300))(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="either temperature or scaling"):
        sv.SetValuedClassifier(torch.nn.Identity(), sv.TopK(1), 2.0, scaling=sv.VectorScaling())
