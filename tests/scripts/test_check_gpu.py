import importlib
import sys
from pathlib import Path

import pytest
import torch


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    monkeypatch.setattr(sys, "argv", ["check_gpu.py", "--rows", "500"])
    return importlib.import_module("check_gpu")


def test_without_a_gpu_it_fails_and_says_why(script, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="sees no GPU"):
        script.main()


@pytest.mark.parametrize("tests_status", [0, 1])
def test_the_benchmark_runs_only_after_the_tests_pass(script, monkeypatch, tests_status):
    pytest.importorskip("triton")
    commands = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a GPU")
    monkeypatch.setattr(script.subprocess, "call", lambda command, **_: commands.append(command) or tests_status)
    assert script.main() == tests_status
    assert commands[0][1:5] == ["-m", "pytest", "-m", "cuda"]
    assert [command[-2:] for command in commands[1:]] == ([] if tests_status else [["--rows", "500"]])


def test_running_out_of_time_is_a_failure_with_a_remedy(script):
    with pytest.raises(SystemExit, match=r"The tests did not finish .* no limit: python -c"):
        script._run("The tests", ["-c", "import time; time.sleep(60)"], 0.1)
