"""Time and memory of calls, and whether their answers agree."""

import ctypes
import gc
import math
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

Call = Callable[[], Any]

SHORTEST_TIMING = 0.02  # seconds; a quicker call is repeated to fill it
ENOUGH_TIME = 2.0  # seconds; a call that has had as much sits out the remaining rounds

# On Linux, a child's ru_maxrss starts at its parent's, so the child reads its own high-water mark.
_COMMAND = """
import pathlib, resource, sys
from setvalued_torch.cli.main import main

code = main(sys.argv[1:])
if sys.platform == "linux":
    print(1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(code)
"""


def median_seconds(calls: Sequence[Call], device: torch.device, rounds: int) -> list[float]:
    """The calls take turns, so that a busy moment of the machine does not fall on one of them alone."""
    timings = [[_seconds(call, device, 1)] for call in calls]
    repeats = [math.ceil(SHORTEST_TIMING / own[0]) for own in timings]
    for _ in range(rounds - 1):
        for call, count, own in zip(calls, repeats, timings, strict=True):
            if sum(own) * count < ENOUGH_TIME:
                own.append(_seconds(call, device, count))
    return [statistics.median(own) for own in timings]


def _seconds(call: Call, device: torch.device, repeats: int) -> float:
    start = clock(device)
    for _ in range(repeats):
        call()
    return (clock(device) - start) / repeats


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def working_megabytes(call: Call, device: torch.device) -> float:
    """The peak beyond the input and the result. NaN where it cannot be read: all but Linux and CUDA."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, result = torch.cuda.memory_allocated(device), call()
        peak = torch.cuda.max_memory_allocated(device)
    elif device.type == "cpu" and sys.platform == "linux":
        before, result = restart_resident_peak(), call()
        peak = resident_peak()
    else:
        return math.nan
    return max(0, peak - before - (result.nbytes if isinstance(result, Tensor) else 0)) / 1e6


def restart_resident_peak() -> int:
    """On Linux, give freed memory back to the system, so that its reuse counts, and return what is left."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident_peak()


def resident_peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def run_command(*arguments: object) -> tuple[float, int]:
    """The seconds and the peak bytes of a fresh `setvalued` process."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", _COMMAND, *map(str, arguments)])
    return time.perf_counter() - start, int(printed.split()[-1])


def check_agreement(what: str, ours: Any, theirs: Any, tolerance: float = 1e-4) -> None:
    """Numbers may differ by the relative `tolerance`, and masks in that share of their entries."""
    if isinstance(ours, Tensor) and ours.ndim:
        difference = int((ours != torch.as_tensor(theirs, device=ours.device)).count_nonzero()) / ours.numel()
    else:
        difference = abs(float(theirs) / float(ours) - 1)
    if not difference <= tolerance:
        raise RuntimeError(f"{what}: the answers differ by {difference:.2g}, so the times cannot be compared.")


def table_head(*names: str, text_columns: int = 1) -> list[str]:
    return [table_row(*names), table_row(*["---"] * text_columns, *["---:"] * (len(names) - text_columns))]


def table_row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def figure(value: float) -> str:
    """Two or three significant digits."""
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
