"""Every rule, stored in every way by the first release, gives the sets that it gave."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import setvalued_torch as sv

FOLDER = Path(__file__).parent / "frozen/released_v1"
RULES = {
    "top-k": partial(sv.TopK, 3),
    "penalized": partial(sv.Penalized, 0.07),
    "pointwise-error": partial(sv.PointwiseError, 0.13, 0.02),
    "f-beta": partial(sv.FBeta, 1.5),
    "average-size": partial(sv.AverageSize, 2.5, max_size=4),
    "average-error": partial(sv.AverageError, 0.1, max_pointwise_error=0.3),
    "per-class": partial(sv.AverageError, 0.2, guarantee="pac", per_class=True),
    "aps": partial(sv.APS, 0.1, min_size=1),
    "raps": partial(sv.RAPS, 0.1),
}


def from_state_dict(name):
    model = sv.SetValuedClassifier(nn.Linear(8, 10), RULES[name]())
    model.load_state_dict(torch.load(FOLDER / f"{name}.state.pt", weights_only=True), strict=True)
    return model


def from_calibration(name):
    return sv.SetValuedClassifier.from_calibration(from_state_dict(name).network, FOLDER / f"{name}.json")


def from_pickle(name):
    return torch.load(FOLDER / f"{name}.whole.pt", weights_only=False)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("opened", [from_state_dict, from_calibration, from_pickle])
def test_the_same_sets(name, opened):
    with np.load(FOLDER / "expected.npz") as arrays:
        inputs, noise, expected = (torch.from_numpy(arrays[key]) for key in ("inputs", "noise", name))
    assert torch.equal(opened(name)(inputs, noise=noise if "aps" in name else None), expected)


def test_a_pickled_temperature():
    assert from_pickle("temperature")([3.5, 7.0]).tolist() == [2, 4]


@pytest.fixture
def pickled():
    return torch.load(FOLDER.with_name("pickles_v1.pt"), weights_only=False)


@pytest.mark.parametrize(
    ("name", "new"),
    [
        ("error", partial(sv.AverageError, 0.2)),
        ("per_class", partial(sv.AverageError, 0.5, per_class=True)),
        ("size", partial(sv.AverageSize, 2)),
        ("temperature", sv.TemperatureScaling),
    ],
)
def test_a_pickle_from_the_middle_of_a_stream_keeps_its_rows(name, new, pickled):
    rows = pickled["logits"], pickled["labels"]
    expected = new().update(*rows).update(*rows).finalize()(rows[0])
    assert torch.equal(pickled["streams"][name].update(*rows).finalize()(rows[0]), expected)


def test_pickled_aps_keeps_its_rows(pickled):
    rows = pickled["logits"], pickled["labels"]
    assert pickled["streams"]["aps"].finalize().threshold == sv.APS(0.2).fit(*rows).threshold


def test_a_pickled_model_that_was_not_calibrated_yet(pickled):
    batches, new = [(pickled["logits"], pickled["labels"])], sv.RAPS(0.2, k_reg=2)
    with pytest.raises(sv.NotFittedError):
        pickled["unfitted"](pickled["logits"])
    expected = sv.SetValuedClassifier(nn.Identity(), new, "fit").calibrate(batches, progress=False)
    assert pickled["unfitted"].calibrate(batches, progress=False).rule.threshold == expected.rule.threshold


def test_pickled_metrics_and_results(pickled):
    logits, labels = pickled["logits"], pickled["labels"]
    top_2 = sv.evaluate(sv.TopK(2)(logits), labels)
    assert pickled["set_error"].compute() == pytest.approx(top_2.error)
    average_2 = sv.evaluate(sv.AverageSize(2).fit(logits)(logits), labels)
    assert pickled["average_k"].compute() == pytest.approx(average_2.coverage)
    assert repr(pickled["evaluation"]) == repr(top_2)
    assert pickled["prediction"].labels() == sv.TopK(2).predict(logits).labels()
