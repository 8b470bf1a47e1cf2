"""The whole `setvalued study` command: its time as a multiple of one full sort, and its peak memory."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from torch import Tensor

from benchmarks.measure import table_head, table_row

_IMAGENET_TRAIN_SIZE = 1_281_167  # Any size will do: it adds the experiments with an offset.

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


def run(logits: Tensor, labels: Tensor) -> list[str]:
    """Time a fresh process from its start to the report, with sorts timed before and after it."""
    logits, labels = logits.cpu(), labels.cpu()
    with tempfile.TemporaryDirectory() as folder:
        scores = Path(folder, "scores.npz")
        np.savez(scores, logits=logits.numpy(), labels=labels.numpy())
        arguments = ["study", str(scores), "-o", folder, "--train-size", str(_IMAGENET_TRAIN_SIZE)]
        sorts = [_sort_seconds(logits) for _ in range(2)]
        start = time.perf_counter()
        done = subprocess.run([sys.executable, "-c", _COMMAND, *arguments], stdout=subprocess.PIPE, check=True)
        seconds = time.perf_counter() - start
        sorts += [_sort_seconds(logits) for _ in range(2)]

    sort, gigabytes = statistics.median(sorts), int(done.stdout.split()[-1]) / 1e9
    return [
        *table_head("`setvalued study`", "seconds", "in full sorts", "peak GB"),
        table_row(
            f"{len(logits):,} × {logits.shape[1]:,}", f"{seconds:.1f}", f"{seconds / sort:.1f}", f"{gigabytes:.2f}"
        ),
    ]


def _sort_seconds(logits: Tensor) -> float:
    start = time.perf_counter()
    logits.sort(dim=-1, descending=True)
    return time.perf_counter() - start
