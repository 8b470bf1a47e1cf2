import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import setvalued_torch as sv
from setvalued_torch.kernels.cpu import threads

# Importing torch takes longer than most programs under test. So this imports it once, and forks for each of them.
LAUNCHER = """
import gc, json, os, signal, sys, torch
gc.freeze()
for request in sys.stdin:
    program, folder, variables = json.loads(request)
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    signal.alarm(600)
    os.chdir(folder)
    os.environ.update(variables)
    for descriptor, name in [(1, "stdout"), (2, "stderr")]:
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    exec(program, {"__name__": "__main__"})
    break
"""


@pytest.fixture
def threads_for_any_size(monkeypatch):
    """Our threads are meant for millions of scores. This lets a test reach them with a few."""
    monkeypatch.setattr(threads, "WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "WORTH_A_TASK", 0)


@pytest.fixture(scope="session")
def launcher():
    if not hasattr(os, "fork"):
        pytest.skip("needs fork")
    ours = ("NUMBA", "SETVALUED", "TRITON_INTERPRET")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], env=environment, text=True, **pipes) as process:
        yield process
        process.kill()  # a process that was forked from this one may still hold the pipe open


@pytest.fixture
def in_new_process(launcher, tmp_path):
    """Runs a program in `tmp_path`, with only torch imported so far. It must succeed quietly. Returns its output."""

    def run(program, **variables):
        variables = {"SETVALUED_KERNELS": "cpu"} | variables  # or small inputs would never reach the loops
        print(json.dumps([program, str(tmp_path), variables]), file=launcher.stdin, flush=True)
        status = int(launcher.stdout.readline())
        output, errors = ((tmp_path / name).read_text() for name in ("stdout", "stderr"))
        assert (status, errors) == (0, ""), output
        return output

    return run


@pytest.fixture
def package(tmp_path):
    """A copy of the package with no cache, which `in_new_process` then imports in place of the real one."""
    return shutil.copytree(Path(sv.__file__).parent, tmp_path / "setvalued_torch", ignore=lambda *_: ["__pycache__"])
