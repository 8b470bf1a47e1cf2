"""`SelectiveError` beside MAPIE's risk control: how many rows each answers at one promise, and how fast."""

import warnings
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import setvalued_torch as sv
from benchmarks import jobs
from benchmarks.measure import figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows

ERRORS, DELTA, SPLITS = (0.02, 0.05), 0.05, 10
MAPIE_METHODS = ("bonferroni_holm", "fixed_sequence")  # its default, and the one that is most like ours


def run(rows: Rows, rounds: int, files: Sequence[Path]) -> Iterator[str]:
    if find_spec("mapie") is None:
        yield "Skipped: it needs MAPIE."
        return
    with warnings.catch_warnings(action="ignore"):  # Both libraries warn where they can answer nothing.
        yield from _times(rows, rounds)
        yield f"\nThe share of new rows that is answered, and in brackets the error among them, over {SPLITS} halves:\n"
        yield from table_head("scores", "error", "ours", *(f"MAPIE, {method}" for method in MAPIE_METHODS))
        for name, (logits, labels) in ({file.stem: _logits_in(file) for file in files} or {"main": rows[:2]}).items():
            for error in ERRORS:
                yield table_row(f"{name}, {len(labels):,} rows", f"{error:g}", *_shares(logits, labels, error))


def _times(rows: Rows, rounds: int) -> Iterator[str]:
    (logits, labels, _), error = rows, ERRORS[-1]
    rule, gated = sv.SelectiveError(error, DELTA).fit(logits, labels), sv.AverageError(0.1, unfamiliar_share=0.05)
    gated.fit(logits, labels)
    probabilities, truth = logits.softmax(-1).cpu().numpy(), labels.cpu().numpy()
    calls = {
        "a softmax pass": jobs.one_softmax_pass(rows),
        "`SelectiveError` fit": lambda: sv.SelectiveError(error, DELTA).fit(logits, labels),
        "MAPIE's fit, from probabilities": lambda: _mapie_level(probabilities, truth, error, MAPIE_METHODS[0]),
        "`SelectiveError` call": lambda: rule(logits),
        "`AverageError` call with `unfamiliar_share`": lambda: gated(logits),
    }
    seconds = median_seconds(list(calls.values()), logits.device, rounds)
    yield from table_head(f"on {rows.size} logits", "ms", "softmax passes")
    for name, own in zip(calls, seconds, strict=True):
        yield table_row(name, figure(1000 * own), f"{own / seconds[0]:.1f}")


def _shares(logits: Tensor, labels: Tensor, error: float) -> list[str]:
    logits, labels, generator = logits.cpu(), labels.cpu(), torch.Generator().manual_seed(0)
    probabilities, is_wrong = logits.softmax(-1).numpy(), (logits.argmax(-1) != labels).numpy()
    counts = np.zeros((1 + len(MAPIE_METHODS), 3))
    for _ in range(SPLITS):
        old, new = (half.numpy() for half in torch.randperm(len(labels), generator=generator).chunk(2))
        levels = [_mapie_level(probabilities[old], labels.numpy()[old], error, method) for method in MAPIE_METHODS]
        ours = sv.SelectiveError(error, DELTA).fit(logits[old], labels[old])(logits[new]).any(-1).numpy()
        masks = [ours, *(probabilities[new].max(1) >= level for level in levels)]
        counts += [(len(new), answered.sum(), is_wrong[new][answered].sum()) for answered in masks]
    return [f"{answers / new:.3f} ({wrong / answers:.3f})" if answers else "0" for new, answers, wrong in counts]


def _mapie_level(probabilities: np.ndarray, labels: np.ndarray, error: float, method: str) -> float:
    """The precision of "the best label is right" is one minus the error among the answers."""
    from mapie.risk_control import BinaryClassificationController

    best = probabilities.argmax(1)
    confidence = np.take_along_axis(probabilities, best[:, None], 1)
    controller = BinaryClassificationController(
        lambda sure: np.hstack([1 - sure, sure]), "precision", 1 - error, 1 - DELTA, fwer_method=method
    )
    level = controller.calibrate(confidence, (best == labels).astype(int)).best_predict_param
    return np.inf if level is None else float(level)


def _logits_in(file: Path) -> tuple[Tensor, Tensor]:
    with np.load(file) as arrays:
        scores = torch.from_numpy(arrays["logits" if "logits" in arrays else "probabilities"])
        return scores if "logits" in arrays else scores.log(), torch.from_numpy(arrays["labels"]).long()
