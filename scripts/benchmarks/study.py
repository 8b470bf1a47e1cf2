"""The whole `setvalued study` command: its time as a multiple of one full sort, and its peak memory."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from torch import Tensor

MOST_SORTS = 30
MOST_GIGABYTES = 2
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
        f"| `setvalued study` on {len(logits):,} × {logits.shape[1]:,} | measured | target | met |",
        "| --- | ---: | ---: | --- |",
        f"| time with imports and figures, in full sorts ({seconds:.1f} s against {sort:.2f} s) "
        f"| {seconds / sort:.1f} | {MOST_SORTS} | {_met(seconds / sort <= MOST_SORTS)} |",
        f"| peak memory of the process, GB | {gigabytes:.2f} | {MOST_GIGABYTES} | {_met(gigabytes < MOST_GIGABYTES)} |",
    ]


def _sort_seconds(logits: Tensor) -> float:
    start = time.perf_counter()
    logits.sort(dim=-1, descending=True)
    return time.perf_counter() - start


def _met(is_met: bool) -> str:
    return "yes" if is_met else "**no**"
