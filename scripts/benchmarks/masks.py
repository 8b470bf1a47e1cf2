"""The memory that it takes to measure and judge sets over many classes, in Python and with the command."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import setvalued_torch as sv
from benchmarks.measure import Call, figure, run_command, table_head, table_row, working_megabytes
from benchmarks.workloads import generated

CLASSES = 10_000


def run(main_rows: int) -> Iterator[str]:
    logits, labels, _ = rows = generated(main_rows * 3 // 5, CLASSES, lead=12)
    with warnings.catch_warnings(action="ignore", category=sv.GuaranteeWarning):  # Most classes have too few rows.
        rule = sv.AverageError(0.1, per_class=True).fit(logits, labels)
    mask = rule(logits)
    yield from table_head(f"on {rows.size}", "input", "its MB", "MB more", "as a share of the input", text_columns=2)
    calls: dict[str, Call] = {
        "`evaluate`": lambda: sv.evaluate(mask, labels),
        "`judge`, with `per_class`": lambda: rule.judge(mask, labels),
    }
    for name, call in calls.items():
        yield _row(name, 1e6 * working_megabytes(call, torch.device("cpu")), "the mask", mask.nbytes)
    with tempfile.TemporaryDirectory() as folder:
        calibration, scores = Path(folder, "calibration.json"), Path(folder, "scores.npz")
        rule.save_calibration(calibration)
        peaks = []
        for count in (10, len(labels)):
            np.savez(scores, logits=logits[:count].numpy(), labels=labels[:count].numpy())
            peaks.append(run_command("evaluate", calibration, scores)[1])
    yield _row("`setvalued evaluate`", peaks[1] - peaks[0] - logits.nbytes, "the scores", logits.nbytes)
    yield f"\nThe command's peak is {peaks[1] / 1e9:.2f} GB, of which it takes {peaks[0] / 1e9:.2f} on ten rows."


def _row(name: str, extra_bytes: float, given: str, given_bytes: int) -> str:
    return table_row(
        name, given, f"{given_bytes / 1e6:,.0f}", f"{extra_bytes / 1e6:,.0f}", figure(extra_bytes / given_bytes)
    )
