"""What users stored opens in every release. The files in tests/frozen are never rewritten."""

import json
from pathlib import Path

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import RULES, draw, same_state

FROZEN = Path(__file__).parent / "frozen"
SAMPLE = FROZEN / "calibration_v1/average-error.json"


@pytest.fixture(scope="module")
def stored():
    return torch.load(FROZEN / "state_dicts_v1.pt", weights_only=True)


@pytest.mark.parametrize("name", RULES)
def test_version_1_gives_the_sets_that_it_gave(name, stored):
    from_file = sv.SetValuedClassifier.from_calibration(nn.Identity(), FROZEN / f"calibration_v1/{name}.json")
    from_state = sv.SetValuedClassifier(nn.Identity(), RULES[name]())
    from_state.load_state_dict(stored["classifiers"][name])
    assert same_state(from_file, from_state)
    assert from_file.metadata == {"network": "identity"}
    noise = {"noise": version_1_noise(name, len(stored["logits"]))} if getattr(from_file.rule, "randomized", 0) else {}
    for model in (from_file, from_state):
        assert torch.equal(model(stored["logits"], **noise), stored["sets"][name])


def version_1_noise(name, rows):
    """What version 1 drew from the counter alone, which lost the bound in processes that answer few rows."""
    bits = torch.arange(rows) + json.loads((FROZEN / f"calibration_v1/{name}.json").read_text())["fitted"]["draws"]
    for key in (0x9E3779B9, 0, 0):
        bits = (bits + key) % 2**32
        bits = (bits ^ (bits >> 16)) * 0x45D9F3B % 2**32
    return (bits >> 8) / 2**24


def test_version_1_of_a_temperature(stored):
    scaling = sv.TemperatureScaling()
    scaling.load_state_dict(stored["temperature"])
    assert scaling.temperature == 1.25


def test_a_state_dict_from_the_future_asks_for_an_upgrade(stored):
    header = torch.tensor(list(b'{"version": 99}'), dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="version 99; upgrade"):
        sv.TemperatureScaling().load_state_dict(stored["temperature"] | {"header": header})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_that_an_editor_saved_again(encoding, tmp_path):
    (tmp_path / "saved.json").write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    models = (
        sv.SetValuedClassifier.from_calibration(nn.Identity(), file) for file in (SAMPLE, tmp_path / "saved.json")
    )
    assert same_state(*models)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "version 99.*upgrade"),
        ({"version": "1"}, "damaged .its version is '1'"),
        ({"format": "other"}, "not a calibration file"),
        ({"rule": "os.system"}, "'os.system' is missing or unknown"),
        ({"arguments": {"error": 7}}, "error=7"),
        ({"fitted": {}}, "'threshold' is missing"),
        ({"fitted": {"classes": 10, "threshold": [0.1], "temperature": 1}}, "threshold does not suit"),
        ({"fitted": {"classes": 10, "threshold": "nan", "temperature": 1}}, "threshold does not suit"),
        ({"temperature": -1}, "temperature=-1"),
        ({"temperature": 5}, "fitted at"),
    ],
)
def test_a_damaged_file_is_named(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        sv.SetValuedClassifier.from_calibration(nn.Identity(), tmp_path / "bad.json")


@pytest.mark.parametrize("content", [b"", b'{"format": "setvalued', b"PK\x03\x04\xff\xfe"])
def test_a_file_that_is_not_json_is_named(content, tmp_path):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(ValueError, match=r"bad\.json is not JSON"):
        sv.SetValuedClassifier.from_calibration(nn.Identity(), tmp_path / "bad.json")


def test_infinite_thresholds_are_strict_json(tmp_path):
    model = sv.SetValuedClassifier(nn.Identity(), sv.APS(0.1))
    with pytest.warns(UserWarning, match="every set is full"):
        model.calibrate([draw(3)], progress=False)
    model.save_calibration(tmp_path / "full.json")
    json.loads((tmp_path / "full.json").read_text(), parse_constant=pytest.fail)
    assert same_state(sv.SetValuedClassifier.from_calibration(nn.Identity(), tmp_path / "full.json"), model)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    file, model = tmp_path / "calibration.json", sv.SetValuedClassifier(nn.Identity(), sv.TopK(2))
    file.write_text("old")
    model.metadata = {"when": object()}
    with pytest.raises(ValueError, match="metadata is not JSON"):
        model.save_calibration(file)

    def full_disk(_):
        raise OSError("no space left")

    model.metadata = {}
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.save_calibration(file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
