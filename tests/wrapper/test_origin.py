"""A calibration that meets another network than its own says so."""

import copy
import json

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import setvalued_torch as sv
from tests.wrapper.trained import INPUTS, KINDS, LABELS, calibrated, new_model, new_network

from_calibration = sv.SetValuedClassifier.from_calibration


@pytest.fixture
def model():
    return calibrated(new_model(KINDS["average-error"]))


@pytest.fixture
def file(model, tmp_path):
    model.save_calibration(tmp_path / "calibration.json")
    return tmp_path / "calibration.json"


def other_weights():
    return pytest.warns(sv.StaleFitWarning, match="made with other weights")


def train_a_step(model):
    nn.functional.cross_entropy(model.network(INPUTS), LABELS).backward()
    torch.optim.Adam(model.parameters(), lr=0.01).step()


def test_a_file_around_another_network(file):
    from_calibration(new_network().half(), file)
    with other_weights():
        from_calibration(new_network(1), file)


@pytest.mark.parametrize(
    "change",
    [
        train_a_step,
        lambda model: model.network.load_state_dict(new_network(1).state_dict()),
        lambda model: model.network.load_state_dict(new_network(1).state_dict(), assign=True),
        lambda model: model.network.__setitem__(0, nn.Sequential(new_network(1))),
        lambda model: setattr(model, "network", new_network(1)),
        lambda model: prune.l1_unstructured(model.network[0], "weight", 0.5),
    ],
    ids=["trained", "loaded", "assigned", "new layer", "new network", "pruned"],
)
def test_weights_that_change_later_are_told_of_once(change, model, file):
    for each in (model, from_calibration(new_network(), file)):
        each(INPUTS)
        change(each)
        with other_weights():
            each(INPUTS)
        train_a_step(each)
        each(INPUTS)
        with other_weights():
            copy.deepcopy(each).predict(INPUTS)
        calibrated(each)(INPUTS)


def test_weights_that_come_after_the_file(file):
    network = new_network().to("meta")
    model = from_calibration(network, file)
    network.load_state_dict(new_network(1).state_dict(), assign=True)
    with other_weights():
        model(INPUTS)


def test_the_same_weights_moved_cast_or_loaded_again_get_no_warning(model):
    sets, weights = model(INPUTS), model.state_dict()
    model.to("meta").to_empty(device="cpu").load_state_dict(weights)
    assert torch.equal(model(INPUTS), sets)
    assert torch.equal(model.half().float()(INPUTS), sets)
    model.network.load_state_dict(new_network().state_dict(), assign=True)
    assert torch.equal(model(INPUTS), sets)


def test_a_replica_of_data_parallel_is_not_taken_for_another_network():
    model = calibrated(sv.SetValuedClassifier(nn.BatchNorm1d(10), sv.AverageSize(2)))
    replica, network = model._replicate_for_data_parallel(), model.network._replicate_for_data_parallel()
    vars(network).update(model.network.named_parameters())  # as torch does for each GPU
    replica.network = network
    assert torch.equal(replica(INPUTS), model(INPUTS))


def test_a_tracked_threshold_belongs_to_the_latest_weights(model, file):
    for _ in range(3):
        model.rule.track(model(INPUTS), LABELS)
        train_a_step(model)
    model.save_calibration(file)
    assert torch.equal(from_calibration(model.network, file)(INPUTS), model(INPUTS))
    with other_weights():
        from_calibration(new_network(), file)


def test_a_calibration_of_probabilities_around_a_network_of_logits(tmp_path):
    rule, file = sv.AverageError(0.1, from_logits=False).fit(INPUTS.softmax(-1), LABELS), tmp_path / "calibration.json"
    rule.save_calibration(file)
    with pytest.raises(ValueError, match="from_logits=True"):
        from_calibration(nn.Identity(), file)(INPUTS)
    model = from_calibration(nn.Identity(), file, from_logits=True)
    assert torch.equal(model(INPUTS), rule(INPUTS.softmax(-1)))
    assert torch.equal(model.predict(INPUTS).sets, model(INPUTS))


def test_a_calibration_of_logits_around_a_network_of_probabilities(tmp_path):
    rule, file = sv.AverageError(0.1).fit(INPUTS[:300], LABELS[:300]), tmp_path / "calibration.json"
    rule.save_calibration(file)
    with pytest.warns(sv.ScoreKindWarning, match="from_logits=False"):
        from_calibration(nn.Softmax(-1), file)(INPUTS)
    assert torch.equal(from_calibration(nn.Softmax(-1), file, from_logits=False)(INPUTS[300:]), rule(INPUTS[300:]))


def test_the_fingerprint_stays_with_a_bare_rule_until_its_threshold_changes(tmp_path):
    model = calibrated(sv.SetValuedClassifier(new_network(), sv.AverageError(0.2)))
    model.save_calibration(file := tmp_path / "first.json")
    rule = copy.deepcopy(sv.Rule.from_calibration(file))
    rule.save_calibration(again := tmp_path / "again.json")
    assert json.loads(again.read_text()) == json.loads(file.read_text())
    sv.SetValuedClassifier(new_network(), rule)(INPUTS)
    with other_weights():
        sv.SetValuedClassifier(new_network(1), rule)(INPUTS)

    logits = new_network(1).eval()(INPUTS)
    for changed in (copy.deepcopy(rule).fit(logits, LABELS), rule.track(rule(logits), LABELS)):
        sv.SetValuedClassifier(new_network(1), changed)(INPUTS)
        changed.save_calibration(again)
        assert "network" not in json.loads(again.read_text())


def test_a_rule_that_another_wrapper_has_fitted_again(tmp_path):
    rule = sv.AverageError(0.2)
    first, second = (calibrated(sv.SetValuedClassifier(new_network(seed), rule)) for seed in (0, 1))
    second(INPUTS)
    with other_weights():
        copy.deepcopy(first)(INPUTS)
    with other_weights():
        first.save_calibration(tmp_path / "first.json")
    with other_weights():
        from_calibration(first.network, tmp_path / "first.json")


def test_a_rule_without_a_threshold_may_be_shared(tmp_path):
    rule = sv.TopK(3)
    calibrated(sv.SetValuedClassifier(new_network(), rule, "fit"))
    other = sv.SetValuedClassifier(new_network(1), rule)
    other.save_calibration(tmp_path / "other.json")
    assert torch.equal(from_calibration(other.network, tmp_path / "other.json")(INPUTS), other(INPUTS))
