from functools import partial

import pytest
import torch

from setvalued_torch.images.inference import choose_device, exact_convolutions


@pytest.fixture
def machine(monkeypatch):
    def having(kind, count):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: kind == "cuda")
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: kind and torch.device(kind))
        monkeypatch.setattr(torch.accelerator, "device_count", lambda: count)

    return having


@pytest.mark.parametrize(("kind", "count", "chosen"), [("cuda", 2, "cuda:0"), ("mps", 1, "mps:0"), (None, 0, "cpu")])
def test_the_best_device_is_chosen(machine, kind, count, chosen):
    machine(kind, count)
    assert str(choose_device(None)) == chosen
    assert str(choose_device("cpu")) == "cpu"


def test_each_process_takes_its_own_gpu_unless_one_is_named(machine, monkeypatch):
    machine("cuda", 2)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [str(choose_device(name)) for name in (None, "cuda", "cuda:0")] == ["cuda:1", "cuda:1", "cuda:0"]


@pytest.mark.parametrize(("name", "cause"), [("gpu", "not a device"), ("cuda:2", "sees 2 cuda"), ("mps", "sees 0 mps")])
def test_a_missing_device_is_explained(machine, name, cause):
    machine("cuda", 2)
    with pytest.raises(ValueError, match=cause):
        choose_device(name)


@pytest.mark.parametrize("precision", ["tf32", "ieee"])
def test_exact_convolutions_give_the_callers_settings_back(request, precision):
    cudnn = torch.backends.cudnn
    request.addfinalizer(partial(setattr, cudnn.conv, "fp32_precision", cudnn.conv.fp32_precision))
    cudnn.conv.fp32_precision = precision
    with exact_convolutions():
        assert (cudnn.deterministic, cudnn.conv.fp32_precision) == (True, "ieee")
    assert (cudnn.deterministic, cudnn.conv.fp32_precision) == (False, precision)
