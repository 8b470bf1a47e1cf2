from importlib import import_module

import pytest
import torch
from torchvision.models import _api

from setvalued_torch.images.preprocessing import Preprocessing
from tests.pictures import MODEL, colour_folders, colour_network

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")  # On a machine with one core.


@pytest.fixture
def run(tmp_path, monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "scripts")
    pipeline = import_module("benchmarks.pipeline")
    head = {"fc.weight": colour_network().fc.weight[torch.arange(1000) % 3], "fc.bias": torch.linspace(0, 9, 1000)}
    monkeypatch.setattr(_api, "load_state_dict_from_url", lambda *_, **__: colour_network().state_dict() | head)
    return lambda: pipeline.run(colour_folders(tmp_path, 6), MODEL, torch.device("cpu"), limit=4)


@pytest.mark.slow
def test_both_tables_are_filled(run):
    lines = run()
    assert "on 4 images" in lines[0]
    assert [line.split()[1] for line in lines if line.endswith("× |")] == ["plain", "plain", "`setvalued"]
    shares = [float(cell[:-2]) for line in lines for cell in line.split("|") if cell.endswith("% ")]
    assert len(shares) == 8
    assert all(0 <= share < 100 for share in shares)


def test_pipelines_that_disagree_are_not_timed(run, monkeypatch):
    monkeypatch.setattr(Preprocessing, "normalize", lambda _, pixels: pixels / 255)
    with pytest.raises(RuntimeError, match="logits differ"):
        run()
