import os
import socket
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

from setvalued_torch.kernels import cpu
from tests.catalogue import use_portable_kernels

cpu.PATIENCE = 0  # or the small inputs of most tests would never reach the compiled loops

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

# Mirrors of the Hugging Face Hub advise a timeout of decades, which its HTTP client cannot pass to the system.
if int(os.environ.get("HF_HUB_ETAG_TIMEOUT") or 0) > 3600:
    os.environ["HF_HUB_ETAG_TIMEOUT"] = "3600"


def pytest_collection_modifyitems(config, items):
    """With several workers, start the files of slow tests first, so that none ends long after all the others."""
    if hasattr(config, "workerinput"):
        tests = Counter(item.path for item in items)
        slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
        items.sort(key=lambda item: -slow[item.path] / tests[item.path])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SETVALUED_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set SETVALUED_TEST_DATA to its folder")
    return Path(folder)


@pytest.fixture(params=["cpu", "portable"])
def path(request, monkeypatch):
    """Runs a test on each set of kernels."""
    if request.param == "portable":
        use_portable_kernels(monkeypatch)
    return request.param


@pytest.fixture(scope="session")
def cifar100(data_dir):
    return _logits_and_labels(data_dir / "scores/cifar100_repvgg.npz")


@pytest.fixture(scope="session")
def imagenet(data_dir):
    return _logits_and_labels(data_dir / "scores/imagenet_resnet50.npz")


def _logits_and_labels(file):
    with np.load(file) as arrays:
        return torch.from_numpy(arrays["logits"]), torch.from_numpy(arrays["labels"]).long()


@pytest.fixture
def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
