from functools import partial
from types import SimpleNamespace

import pytest
import torch

from setvalued_torch.images.devices import choose_device, exact_float32, workers_that_fit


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
def test_exact_float32_gives_the_callers_settings_back(request, precision):
    cudnn, operations = torch.backends.cudnn, [torch.backends.cudnn.conv, torch.backends.cuda.matmul]
    for operation in operations:
        request.addfinalizer(partial(setattr, operation, "fp32_precision", operation.fp32_precision))
        operation.fp32_precision = precision
    with exact_float32():
        assert [cudnn.deterministic, *(each.fp32_precision for each in operations)] == [True, "ieee", "ieee"]
    assert [cudnn.deterministic, *(each.fp32_precision for each in operations)] == [False, precision, precision]


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:.*TF32")
def test_a_matrix_product_is_not_rounded_to_tf32(request):
    request.addfinalizer(partial(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()))
    torch.set_float32_matmul_precision("high")
    matrix = torch.full((256, 256), 1 + 2**-16, device="cuda")
    with exact_float32():
        assert torch.equal(matrix @ torch.eye(256, device="cuda"), matrix)


@pytest.mark.parametrize(("megabytes", "processes", "workers"), [(64, 1, 2), (64, 2, 0), (8, 1, 0), (1024, 1, 12)])
def test_no_more_workers_start_than_shared_memory_holds(monkeypatch, tmp_path, megabytes, processes, workers):
    monkeypatch.setattr("setvalued_torch.images.devices.SHARED_MEMORY", tmp_path)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=megabytes * 2**20))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    assert workers_that_fit(12, 64 * 3 * 224 * 224) == workers
