"""Tests that take `device` run on a GPU, or on the CPU in a process that was started with TRITON_INTERPRET=1.

Triton reads that variable when it is imported, so `test_interpreter.py` starts such a process.
"""

import dataclasses
import os
from types import SimpleNamespace

import pytest
import torch

IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(scope="session", autouse=True)
def _triton():
    """Skips every test here without Triton. A file that imports Triton's kernels must also skip before it does."""
    pytest.importorskip("triton")
    if IS_INTERPRETED:
        _spare_the_interpreter_needless_work()


def _spare_the_interpreter_needless_work():
    """Neither change alters a result, and together they make the interpreter about three times as fast."""
    from triton.runtime import interpreter

    # It computes a check for overflow after each integer operation, and then drops it. A GPU launch turns that off.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)

    # It swaps all of `triton.language` for NumPy versions whenever a kernel calls a function. Once is enough.
    swap_language, modules = interpreter._patch_lang, set()

    def swap_once(function):
        if function.__module__ not in modules:
            modules.add(function.__module__)
            swap_language(function)
        return SimpleNamespace(restore=lambda: None)

    interpreter._patch_lang = swap_once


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
