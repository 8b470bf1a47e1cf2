import shutil
from dataclasses import replace

import pytest
import torch

from tests.pictures import colour_folders, colour_settings


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """torchvision finds no cached weights, and its download fails."""

    def fail(url, *_, **__):
        raise OSError("no network")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setattr(torch.hub, "download_url_to_file", fail)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shared_settings(tmp_path_factory):
    return colour_settings(tmp_path_factory.mktemp("network"))


@pytest.fixture
def weights(shared_settings, tmp_path):
    """The colour network's checkpoint, which a test may overwrite."""
    return shutil.copy(shared_settings.weights, tmp_path)


@pytest.fixture
def settings(shared_settings, weights):
    return replace(shared_settings, weights=weights)


@pytest.fixture
def folder(tmp_path):
    return colour_folders(tmp_path / "images", 10)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out" / "logits.npz"


@pytest.fixture
def batch_sizes():
    """The size of every batch that the colour network takes during the test."""
    sizes = []

    def note(module, inputs):
        if type(module).__name__ == "ShuffleNetV2" and torch.is_inference_mode_enabled():
            sizes.append(len(inputs[0]))

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield sizes
