"""This folder's tests in two other processes: one with Triton's interpreter, and one with no Triton at all."""

import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

FOLDER = Path(__file__).parent

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") == "1", reason="this process runs those tests itself"),
]


def test_the_tests_for_a_gpu_pass_in_the_interpreter():
    """One process runs them all, so that each kernel has its trial on first use only once."""
    options = ["-q", "-p", "no:cacheprovider", "-k", "interpreter", "--ignore", __file__]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    command = [sys.executable, "-m", "pytest", *options, FOLDER]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert " passed" in run.stdout


def test_without_triton_every_file_shows_as_skipped(in_new_process, tmp_path):
    arguments = [str(FOLDER), "-p", "no:cacheprovider", "--junitxml", "report.xml"]
    in_new_process(f"import sys, pytest; sys.modules['triton'] = None; sys.exit(pytest.main({arguments}))")
    cases = list(ElementTree.parse(tmp_path / "report.xml").iter("testcase"))
    assert all(case.find("skipped") is not None for case in cases)
    reported = {re.search(r"test_\w+", case.get("classname") or case.get("name"))[0] for case in cases}
    assert reported == {file.stem for file in FOLDER.glob("test_*.py")}
