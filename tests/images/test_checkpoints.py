import argparse
import os

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from setvalued_torch.images.checkpoints import build_from_state, read_checkpoint


def build(n_outputs):
    return nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, n_outputs))


def assert_loads(path, state):
    module, n_outputs = build_from_state(build, read_checkpoint(path), "")
    assert n_outputs == 3
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: state,
        lambda state: {"epoch": 3, "model": state, "args": argparse.Namespace(lr=0.1)},
        lambda state: {"model": "name", "state_dict": {f"model.{name}": value for name, value in state.items()}},
        lambda state: {f"module._orig_mod.{name}": value for name, value in state.items()},
        lambda state: {name: value for name, value in state.items() if "num_batches" not in name},
    ],
    ids=["bare", "training script", "lightning", "parallel and compiled", "old"],
)
def test_the_usual_checkpoints_load(tmp_path, wrap):
    state = build(3).state_dict()
    torch.save(wrap(state), tmp_path / "net.pt")
    assert_loads(tmp_path / "net.pt", state)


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
def test_no_layer_is_left_random(change, cause):
    state = build(3).state_dict()
    change(state)
    with pytest.raises(ValueError, match=f"{cause}.*--model"):
        build_from_state(build, state, "does not fit")
