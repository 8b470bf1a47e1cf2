"""Version 2 of the calibration file, the state_dict and the pickle. The samples in tests/frozen are never rewritten."""

import json
import pickle
import pickletools
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from setvalued_torch import metrics
from tests.catalogue import RULES, draw, noise_for

FROZEN = Path(__file__).parent / "frozen/version_2"
NEW_RULES = {
    "per-stratum": partial(sv.APS, 0.1, per_stratum=2),
    "per-difficulty": partial(sv.AverageError, 0.1, per_difficulty=3, max_size=9),
    "class-counts": partial(sv.AverageSize, 2, class_counts=range(1, 11)),
    "examples": partial(sv.RAPS, 0.2, unit="example", guarantee="pac"),
    "tracked": partial(sv.AverageError, 0.1),
    "vector": partial(sv.AverageError, 0.1),
}


def new_model(name):
    return sv.SetValuedClassifier(
        nn.Identity(), NEW_RULES[name](), scaling=sv.VectorScaling() if name == "vector" else None
    )


def sets_of(model, logits):
    strata = {"strata": torch.arange(len(logits)) % 2} if getattr(model.rule, "per_stratum", None) else {}
    return model(logits, **strata, **noise_for(model.rule, *logits.shape[:-1]))


def assert_same_sets(model, logits, expected):
    """The sample has rows that set a threshold, and the last bit of a softmax depends on the CPU's vector width.

    So one label may differ, if its logit is within a few bits of giving the expected answer.
    """
    differing = (sets_of(model, logits) != expected).nonzero().tolist()
    assert len(differing) <= 1
    for entry in map(tuple, differing):
        nudged = logits.clone()
        nudged[entry] += 1e-6 if expected[entry] else -1e-6
        assert torch.equal(sets_of(model, nudged), expected)


@pytest.fixture(scope="module")
def stored():
    return torch.load(FROZEN / "models.pt", weights_only=False)  # our own sample


@pytest.mark.parametrize("name", NEW_RULES)
def test_version_2_gives_the_sets_that_it_gave(name, stored):
    from_state = new_model(name)
    from_state.load_state_dict(stored["state_dicts"][name])
    from_file = sv.SetValuedClassifier.from_calibration(nn.Identity(), FROZEN / f"{name}.json")
    for model in (from_file, from_state, stored["models"][name]):
        assert_same_sets(model, stored["logits"], stored["sets"][name])


def test_a_pickled_stream_and_verdict(stored):
    assert stored["stream"].finalize().threshold == stored["threshold"]
    assert (stored["verdict"].outcome, stored["verdict"].rows) == ("broken", 200)


@pytest.mark.parametrize("change", [{"weights": [1.0] * 10}, {"biases": [0.0]}, {"weights": None}])
def test_a_file_whose_vectors_were_changed_is_refused(change, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads((FROZEN / "vector.json").read_text()) | change))
    with pytest.raises(ValueError, match="damaged"):
        sv.SetValuedClassifier.from_calibration(nn.Identity(), tmp_path / "bad.json")


def test_a_pickle_names_no_internal_class(stored):
    logits, labels = draw(200)
    in_a_stream = [new_rule().update(logits, labels) for new_rule in RULES.values()]
    accuracy = metrics.AverageKAccuracy(2)
    accuracy.update(logits, labels)
    rule = sv.TopK(2)
    everything = [stored["models"], stored["verdict"], in_a_stream, accuracy, rule.predict(logits)]
    texts = {argument for _, argument, _ in pickletools.genops(pickle.dumps(everything)) if isinstance(argument, str)}
    assert {text for text in texts if text.startswith("setvalued_torch")} == {
        "setvalued_torch",
        "setvalued_torch.metrics",
    }
