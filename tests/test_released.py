"""Every rule, stored in every way by each release, gives the sets that it gave."""

import json
from functools import partial
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
import torch
from torch import nn

import setvalued_torch as sv

FROZEN = Path(__file__).parent / "frozen"
FIRST_RULES = {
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
RULES = FIRST_RULES | {
    "per-stratum": partial(sv.AverageError, 0.1, per_stratum=3),
    "per-difficulty": partial(sv.AverageError, 0.1, per_difficulty=4),
    "class-counts": partial(sv.AverageError, 0.1, class_counts=[5, 9, 20, 3, 50, 7, 11, 2, 30, 8]),
    "by-example": partial(sv.AverageError, 0.1, unit="example"),
    "vector": partial(sv.AverageError, 0.1),
    "tracked": partial(sv.AverageError, 0.1),
}
RELEASES = {"released_v1": FIRST_RULES, "released_v2": RULES}
# What was pickled between two calls of update(), and what those calls took beside scores and labels.
STREAMS = {
    "top-k": (),
    "size": (),
    "f-beta": (),
    "error": (),
    "refit": (),
    "per-class": (),
    "per-difficulty": (),
    "aps": (),
    "temperature": (),
    "per-stratum": ("strata",),
    "raps": ("noise",),
    "aps-per-stratum": ("noise", "strata"),
    "raps-tuned": ("noise", "strata"),
}


def from_state_dict(folder, name):
    model = sv.SetValuedClassifier(
        nn.Linear(8, 10), RULES[name](), scaling=sv.VectorScaling() if name == "vector" else None
    )
    model.load_state_dict(torch.load(folder / f"{name}.state.pt", weights_only=True), strict=True)
    return model


def from_calibration(folder, name):
    return sv.SetValuedClassifier.from_calibration(from_state_dict(folder, name).network, folder / f"{name}.json")


def from_pickle(folder, name):
    return torch.load(folder / f"{name}.whole.pt", weights_only=False)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RELEASES for name in RELEASES[release]])
@pytest.mark.parametrize("opened", [from_state_dict, from_calibration, from_pickle])
def test_the_same_sets(release, name, opened):
    with np.load(FROZEN / release / "expected.npz") as arrays:
        inputs, noise, expected = (torch.from_numpy(arrays[key]) for key in ("inputs", "noise", name))
    strata = torch.arange(64) % 3 if name == "per-stratum" else None
    sets = opened(FROZEN / release, name)(inputs, noise=noise if "aps" in name else None, strata=strata)
    assert torch.equal(sets, expected)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("opened", [from_state_dict, from_calibration, from_pickle])
def test_version_2_is_written_with_all_that_it_had(name, opened, tmp_path):
    folder = FROZEN / "released_v2"
    opened(folder, name).save_calibration(tmp_path / "again.json")
    before = json.loads((folder / f"{name}.json").read_text())
    if name in ("penalized", "pointwise-error"):
        before["fitted"]["temperature"] = before["temperature"]
    if before["rule"] in ("AverageError", "APS", "RAPS"):
        before["arguments"] |= {"unfamiliar_share": None, "class_weight": None}
    before["arguments"]["multilabel"] = False
    assert json.loads((tmp_path / "again.json").read_text()) == before | {"version": 3, "checksum": ANY}


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_temperature(release):
    assert from_pickle(FROZEN / release, "temperature")([3.5, 7.0]).tolist() == [2, 4]


@pytest.fixture
def mid_stream():
    return torch.load(FROZEN / "released_v2/mid-stream.pt", weights_only=False)


def batch_of(rows, number, extra):
    return {name: rows[name][number] for name in ("logits", "labels", *extra)}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_of_version_2_ends_in_the_fit_that_it_ended_in(name, mid_stream):
    extra, expected = STREAMS[name], mid_stream["expected"][name]
    resumed = mid_stream["streams"][name].update(**batch_of(mid_stream, 1, extra)).finalize()
    torch.testing.assert_close(getattr(resumed, "threshold", None), expected["threshold"], rtol=1e-5, atol=0)
    inputs = {key: values for key, values in batch_of(mid_stream, 0, extra).items() if key != "labels"}
    torch.testing.assert_close(resumed(**inputs), expected["output"])


def test_a_metric_of_version_2_keeps_its_rows(mid_stream):
    mid_stream["average_k"].update(**batch_of(mid_stream, 1, ()))
    assert mid_stream["average_k"].compute() == mid_stream["accuracy"]


@pytest.fixture
def pickled():
    return torch.load(FROZEN / "pickles_v1.pt", weights_only=False)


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
