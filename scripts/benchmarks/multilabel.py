"""Several true labels, beside MAPIE's risk control: the time of a fit and of a call, and the sets at one promise."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

import setvalued_torch as sv
from benchmarks.measure import figure, median_seconds, table_head, table_row

ERROR, DELTA = 0.1, 0.05
PROMISES: dict[str, tuple[Any, dict[str, Any]]] = {
    "missed share": (partial(sv.AverageError, ERROR, multilabel=True), {"risk": "recall", "method": "crc"}),
    "false share": (
        partial(sv.FalseDiscovery, ERROR, DELTA),
        {"risk": "precision", "method": "ltt", "confidence_level": 1 - DELTA},
    ),
}


def run(file: Path | None, rows: int, rounds: int) -> Iterator[str]:
    if find_spec("mapie") is None or file is None:
        yield "Skipped: it needs MAPIE, and --multilabel-scores."
        return
    with np.load(file) as arrays:
        probabilities, labels = arrays["probabilities"], arrays["labels"]
    tiles = np.arange(rows) % len(labels)
    yield from table_head(f"on {rows:,} × {labels.shape[1]}", "ours, ms", "MAPIE, ms", "faster by")
    for name, promise in PROMISES.items():
        yield from _times(name, *promise, probabilities[tiles], labels[tiles], rounds)
    yield "\nFitted on the file's even rows, and measured on its odd rows:\n"
    yield from table_head("bound on", "library", "missed share", "false share", "mean size", text_columns=2)
    for name, (new_rule, options) in PROMISES.items():
        old, new = (probabilities[::2], labels[::2]), probabilities[1::2]
        ours, theirs = new_rule(from_logits=False).fit(*old)(new), _controller(options).calibrate(*old).predict(new)
        for library, sets in (("ours", ours), ("MAPIE", theirs[..., 0])):
            result = sv.evaluate(sets, labels[1::2], multilabel=True)
            yield table_row(
                name, library, f"{result.error:.4f}", f"{result.false_share:.4f}", f"{result.mean_size:.3f}"
            )


def _times(
    name: str, new_rule: Any, options: dict[str, Any], probabilities: np.ndarray, labels: np.ndarray, rounds: int
) -> Iterator[str]:
    rule, peer = new_rule(from_logits=False), _controller(options)
    jobs = {
        "fit": [lambda: rule.fit(probabilities, labels), lambda: peer.calibrate(probabilities, labels)],
        "call": [lambda: rule(probabilities), lambda: peer.predict(probabilities)],
    }
    for job, calls in jobs.items():
        ours, theirs = median_seconds(calls, torch.device("cpu"), rounds)
        yield table_row(f"{name}, {job}", figure(1000 * ours), figure(1000 * theirs), f"**{figure(theirs / ours)}×**")


def _controller(options: dict[str, Any]) -> Any:
    from mapie.risk_control import MultiLabelClassificationController

    return MultiLabelClassificationController(lambda probabilities: probabilities, target_level=1 - ERROR, **options)
