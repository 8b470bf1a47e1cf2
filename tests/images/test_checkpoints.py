import argparse
import collections
import datetime
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from setvalued_torch.images.checkpoints import build_from_checkpoint, read_checkpoint
from setvalued_torch.images.settings import NetworkSettings


def build(n_outputs, _=None):
    return nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, n_outputs))


def under(prefix, state):
    return {prefix + name: value for name, value in state.items()}


def load(path, **choices):
    return build_from_checkpoint(read_checkpoint(path), build, NetworkSettings(**choices))


def assert_loads(path, state, **choices):
    module, n_outputs, notes = load(path, **choices)
    assert n_outputs == 3
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)
    return " ".join(notes)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        torch.save(content, tmp_path / "net.pt")
        return tmp_path / "net.pt"

    return save


HYPERPARAMETERS = {
    "data": Path("photos"),
    "best": np.float64(0.9),
    "weights": np.ones(3),
    "loss": nn.CrossEntropyLoss(),
    "when": datetime.date(2020, 1, 1),
    "history": collections.defaultdict(list, loss=[1.0]),
}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: state,
        lambda state: {"epoch": 3, "model": state, "args": argparse.Namespace(lr=0.1)},
        lambda state: {"model": "name", "state_dict": {f"model.{name}": value for name, value in state.items()}},
        lambda state: {f"module._orig_mod.{name}": value for name, value in state.items()},
        lambda state: {name: value for name, value in state.items() if "num_batches" not in name},
        lambda state: {"state_dict": under("backbone.", state) | {"criterion.weight": torch.ones(3)}},
        lambda state: state | {"loss_fn.pos_weight": torch.ones(3)},
        lambda state: {"run": {"weights": under("a._orig_mod.b.", state)}, "hyper_parameters": HYPERPARAMETERS},
        lambda state: under("one.", state) | under("same.", state),
    ],
    ids=["bare", "script", "lightning", "parallel and compiled", "old", "backbone", "loss", "deep", "two names"],
)
def test_the_usual_checkpoints_load(tmp_path, wrap):
    state = build(3).state_dict()
    torch.save(wrap(state), tmp_path / "net.pt")
    assert assert_loads(tmp_path / "net.pt", state) == ""


@pytest.mark.parametrize(
    "wrap",
    [
        lambda last, averaged: {"model": last, "model_ema": under("module.", averaged) | {"n_averaged": torch.ones(1)}},
        lambda last, averaged: {"state_dict": under("net.", last) | under("net_ema.module.", averaged)},
        lambda last, averaged: last | under("ema.", averaged),
    ],
)
def test_averaged_weights_are_mentioned_and_can_be_chosen(saved, wrap):
    last, averaged = build(3).state_dict(), build(3).state_dict()
    path = saved(wrap(last, averaged))
    assert "--ema takes" in assert_loads(path, last)
    assert assert_loads(path, averaged, ema=True) == assert_loads(path, last, ema=False) == ""
    with pytest.raises(ValueError, match=r"no averaged \(EMA\) weights"):
        load(saved(last), ema=True)


def test_two_networks_need_a_key(saved):
    student, teacher = build(3).state_dict(), build(3).state_dict()
    path = saved({"state_dict": under("student.", student) | under("teacher.", teacher)})
    with pytest.raises(ValueError, match=r"state_dict\.student and state_dict\.teacher; .*--checkpoint-key"):
        load(path)
    assert_loads(path, teacher, checkpoint_key="teacher")
    with pytest.raises(ValueError, match="no network under pupil"):
        load(path, checkpoint_key="pupil")
    assert "not under best" in assert_loads(saved({"best": teacher, "model": student}), student)


@pytest.mark.parametrize("head", ["backbone.1.1.", "classifier."])
def test_a_head_after_dropout_or_outside_the_backbone_is_found(saved, head):
    network = build(3)
    path = saved(under("backbone.0.", network[0].state_dict()) | under(head, network[1].state_dict()))
    assert "for the last layer" in assert_loads(path, network.state_dict())


def test_other_layers_are_never_dropped_in_silence(saved):
    state = build(3).state_dict()
    assert "left out mean" in assert_loads(saved(under("net.", state) | {"mean": torch.ones(3)}), state)
    with pytest.raises(ValueError, match=r"top\.weight comes after.*in Python"):
        load(saved(under("net.", state) | {"top.weight": torch.ones(2, 3)}))
    two_layers = under("1.", nn.Sequential(nn.Linear(2, 5), nn.Linear(5, 3)).state_dict())
    with pytest.raises(ValueError, match=r"head is not the one layer.*in Python"):
        load(saved(under("0.", build(3)[0].state_dict()) | two_layers))


def test_a_dictionary_that_holds_itself_is_read_once(saved):
    state = build(3).state_dict()
    content = {"model": state}
    content |= dict.fromkeys(map(str, range(1000)), content)
    assert_loads(saved(content), state)


def test_safetensors_load(tmp_path):
    state = build(3).state_dict()
    save_file(state, tmp_path / "net.safetensors")
    assert_loads(tmp_path / "net.safetensors", state)


def test_no_code_in_a_checkpoint_runs(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in (MakesAFolder(), build(3)):
        torch.save(content, tmp_path / "net.pt")
        with pytest.raises(ValueError, match=r"not unpickled.*state_dict\(\)"):
            read_checkpoint(tmp_path / "net.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["net.pt", "net.safetensors"])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"PK\x03\x04cut short"])
def test_a_damaged_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name} is (damaged|not a checkpoint)"):
        read_checkpoint(tmp_path / name)


def test_a_file_without_weights_is_named(tmp_path):
    torch.save({"epoch": 3}, tmp_path / "net.pt")
    with pytest.raises(ValueError, match="holds no state_dict"):
        read_checkpoint(tmp_path / "net.pt")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state.pop("0.bias"), "lacks 0.bias"),
        (lambda state: state.update(more=torch.ones(1)), "extra more"),
        (lambda state: state.update({"1.weight": torch.ones(3, 5)}), r"shape \(3, 5\), not \(3, 2\)"),
    ],
)
def test_no_layer_is_left_random(saved, change, cause):
    state = build(3).state_dict()
    change(state)
    with pytest.raises(ValueError, match=f"{cause}.*--model"):
        load(saved(state))
