import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

FILES = [
    file
    for file in sorted(Path(__file__).parent.glob("test_*.py"))
    if re.search(r"def test\w+\(device\b", file.read_text())
]


@pytest.mark.slow
@pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") == "1", reason="this process runs those tests itself")
@pytest.mark.parametrize("files", [FILES[::2], FILES[1::2]], ids=["one half", "the other half"])
def test_the_tests_for_a_gpu_pass_in_the_interpreter(files):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "interpreter", *files]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert " passed" in run.stdout
