"""`calibrate` on more logits than should be in memory. Each case has a fresh process, to measure it from its start."""

import math
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor

import setvalued_torch as sv
from benchmarks.measure import clock, resident_peak, restart_resident_peak, table_head, table_row
from benchmarks.workloads import VOCABULARY, generated, tokens
from setvalued_torch.fitting.spill import MEMORY_BUDGET
from setvalued_torch.kernels import cpu

CALIBRATIONS: dict[str, Callable[[], tuple[sv.Rule, Any]]] = {
    "`AverageError(0.1)`": lambda: (sv.AverageError(0.1), 1.0),
    "`AverageSize(5)`": lambda: (sv.AverageSize(5), 1.0),
    "`FBeta()`": lambda: (sv.FBeta(), 1.0),
    "`AverageError(0.1)`, temperature": lambda: (sv.AverageError(0.1), "fit"),
    "`RAPS(0.1)`, tuned, temperature": lambda: (sv.RAPS(0.1), "fit"),
}


def run(main_rows: int, device: torch.device) -> Iterator[str]:
    yield from table_head("calibration", "logits", "seconds", "× a tenth of the rows", "MB", text_columns=2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for rows, classes in ((10 * main_rows, 1000), (2 * main_rows // 5, VOCABULARY)):
            for name in CALIBRATIONS:
                case = fresh.submit(_measure, name, rows, classes, device, torch.get_num_threads())
                seconds, of_a_tenth, megabytes = case.result()
                cells = f"{seconds:.1f}", f"{seconds / of_a_tenth:.1f}", f"{megabytes:.0f}"
                yield table_row(name, f"{rows:,} × {classes:,}", *cells)
            seconds, of_a_tenth = (_file_seconds(4 * count * classes) for count in (rows, rows // 10))
            cells = f"{seconds:.1f}", f"{seconds / of_a_tenth:.1f}", ""
            yield table_row("only writing and reading the file", f"{rows:,} × {classes:,}", *cells)


def _file_seconds(size: int) -> float:
    """For as many bytes of a stream as go to its temporary file: those beyond the first, which stay in memory."""
    start, block = time.perf_counter(), bytearray(2**22)
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(max(0, size - MEMORY_BUDGET) // len(block)):
            file.write(block)
        file.seek(0)
        while file.readinto(block):
            pass
    return time.perf_counter() - start


def _measure(name: str, rows: int, classes: int, device: torch.device, threads: int) -> tuple[float, float, float]:
    torch.set_num_threads(threads)
    cpu.PATIENCE = 0
    _seconds(name, rows // 10, classes, device)  # so that neither time includes loading the loops
    start = restart_resident_peak() if sys.platform == "linux" else math.nan
    seconds = _seconds(name, rows, classes, device)
    megabytes = (resident_peak() - start) / 1e6 if sys.platform == "linux" else math.nan
    return seconds, _seconds(name, rows // 10, classes, device), megabytes


def _seconds(name: str, rows: int, classes: int, device: torch.device) -> float:
    logits, labels, _ = (tokens(100) if classes == VOCABULARY else generated(1000, classes)).to(device)

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, rows, len(labels)):  # each batch is a little sharper, so that no row repeats
            yield logits[: rows - first] * (1 + 0.1 * first / rows), labels[: rows - first]

    start = clock(device)
    sv.SetValuedClassifier(torch.nn.Identity(), *CALIBRATIONS[name]()).calibrate(batches(), progress=False)
    return clock(device) - start
