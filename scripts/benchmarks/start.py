"""The first fit and call of a new process whose cache of compiled loops is empty, as in every new container."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measure import figure, table_head, table_row

JOBS = {
    "`AverageError`, 1,000 classes": ("sv.AverageError(0.1)", 1000),
    "`TopK`, 1,000 classes": ("sv.TopK(5)", 1000),
    "`APS`, 1,000 classes": ("sv.APS(0.1)", 1000),
    "`APS`, 10 classes": ("sv.APS(0.1)", 10),
    "`SelectiveError`, 1,000 classes": ("sv.SelectiveError(0.3)", 1000),
    "`TemperatureScaling`, 1,000 classes": ("sv.TemperatureScaling()", 1000),
}
_PROGRAM = """
import time
start = time.perf_counter()
import torch
print(time.perf_counter() - start)
logits = 8 * torch.randn(1000, {classes}, generator=torch.Generator().manual_seed(0))
labels = logits.softmax(1).multinomial(1, generator=torch.Generator().manual_seed(1))
start = time.perf_counter()
import setvalued_torch as sv
{rule}.fit(logits, labels)(logits)
print(time.perf_counter() - start)
"""


def run() -> Iterator[str]:
    yield from table_head(
        "a first fit and call on 1,000 rows", "seconds", "times `import torch`", "compiling at once", "from the cache"
    )
    for name, (rule, classes) in JOBS.items():
        program = _PROGRAM.format(rule=rule, classes=classes)
        with tempfile.TemporaryDirectory() as cache:
            (importing, first), *others = [_seconds(program, cache, kernels) for kernels in ("auto", "cpu", "cpu")]
        yield table_row(name, figure(first), figure(first / importing), *(figure(own) for _, own in others))


def _seconds(program: str, cache: str, kernels: str) -> list[float]:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "SETVALUED_KERNELS": kernels}
    return list(map(float, subprocess.check_output([sys.executable, "-c", program], env=environment).split()))
