"""The whole `setvalued study` command: its time as a multiple of one full sort, and its peak memory."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from torch import Tensor

from benchmarks.measure import run_command, table_head, table_row

_IMAGENET_TRAIN_SIZE = 1_281_167  # Any size will do: it adds the experiments with an offset.


def run(logits: Tensor, labels: Tensor) -> list[str]:
    """Time a fresh process from its start to the report, with sorts timed before and after it."""
    logits, labels = logits.cpu(), labels.cpu()
    with tempfile.TemporaryDirectory() as folder:
        scores = Path(folder, "scores.npz")
        np.savez(scores, logits=logits.numpy(), labels=labels.numpy())
        arguments = ["study", str(scores), "-o", folder, "--train-size", str(_IMAGENET_TRAIN_SIZE)]
        sorts = [_sort_seconds(logits) for _ in range(2)]
        seconds, peak = run_command(*arguments)
        sorts += [_sort_seconds(logits) for _ in range(2)]

    sort, gigabytes = statistics.median(sorts), peak / 1e9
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
