"""The first fit and call of a new process: with Numba's cache empty, and then with it filled."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measure import table_head, table_row

JOBS = {
    "`AverageError`, 1,000 classes": ("AverageError(0.1)", 1000),
    "`TopK`, 1,000 classes": ("TopK(5)", 1000),
    "`APS`, 1,000 classes": ("APS(0.1)", 1000),
    "`APS`, 10 classes": ("APS(0.1)", 10),
}
_PROGRAM = """
import time, torch, setvalued_torch as sv
logits = torch.randn(1000, {classes})
start = time.perf_counter()
sv.{rule}.fit(logits, logits.argmax(1))(logits)
print(time.perf_counter() - start)
"""


def run() -> Iterator[str]:
    yield from table_head("seconds for a first fit and call", "compiling", "from the cache")
    for name, (rule, classes) in JOBS.items():
        command = [sys.executable, "-c", _PROGRAM.format(rule=rule, classes=classes)]
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
        yield table_row(name, *(f"{own:.2f}" for own in seconds))
