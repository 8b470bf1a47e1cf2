"""Tests that take `device` run on a GPU, or on the CPU in a process that was started with TRITON_INTERPRET=1.

Triton reads that variable when it is imported, so `test_interpreter.py` starts such processes.
"""

import importlib.util
import os

import pytest
import torch

IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"

collect_ignore_glob = [] if importlib.util.find_spec("triton") else ["test_*.py"]


@pytest.fixture(params=["interpreter"] if IS_INTERPRETED else [pytest.param("gpu", marks=pytest.mark.cuda)])
def device(request, monkeypatch):
    """A failed trial warns, which fails its own test. It must not send later tests down the portable path."""
    monkeypatch.setenv("SETVALUED_KERNELS", "triton")
    monkeypatch.setattr("setvalued_torch.kernels.triton.path.failed_devices", set())
    return torch.device("cpu") if IS_INTERPRETED else torch.device("cuda", torch.cuda.current_device())


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that have been started."""
    from setvalued_torch.kernels.triton.launch import Kernel

    names, launch = [], Kernel.launch

    def counted(kernel, *arguments):
        names.append(kernel.function.__name__)
        launch(kernel, *arguments)

    monkeypatch.setattr(Kernel, "launch", counted)
    return names
