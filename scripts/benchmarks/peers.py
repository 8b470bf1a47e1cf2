"""The main table: each job beside TorchCP, MAPIE, probmetrics and plain PyTorch."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock
from unittest.mock import MagicMock

import numpy as np
import torch

import setvalued_torch as sv
from benchmarks import jobs
from benchmarks.jobs import ERROR, K_REG, PENALTY, TEMPERATURE
from benchmarks.measure import Call, check_agreement, figure, median_seconds, table_head, table_row, working_megabytes
from benchmarks.workloads import Rows


class Rival(NamedTuple):
    name: str
    call: Call
    summary: Callable[[Any], Any] = lambda answer: answer
    """What of two answers must agree."""
    tolerance: float = 1e-4


def run(rows: Rows, rounds: int) -> Iterator[str]:
    logits, labels, _ = rows
    known = jobs.predictions(rows, rows) | jobs.fits(rows)
    aps, raps = known["APS"].rule, known["RAPS"].rule
    ours: dict[str, Call] = {
        "`AverageError` fit": known["fit to error"].ours,
        "`AverageError` predict": known["threshold"].ours,
        "`PointwiseError(0.1)`": known["point-wise"].ours,
        "`APS` fit": lambda: sv.APS(ERROR).fit(logits, labels).threshold,
        "`APS` predict": lambda: aps(logits),
        "`RAPS` predict": lambda: raps(logits),
        "`AverageSize(5)` fit": known["fit to size"].ours,
        "temperature": jobs.temperature_fit(rows),
        "`TopK(5)`": known["top-k"].ours,
    }
    rivals: dict[str, list[Rival]] = defaultdict(list)
    for package, contests in (("torchcp", _torchcp), ("mapie", _mapie), ("probmetrics", _probmetrics)):
        installed = find_spec(package) is not None
        yield f"- {package} {version(package) if installed else 'is not installed'}"
        for job, rival in contests(rows, known) if installed else ():
            rivals[job].append(rival)
    rivals["`AverageError` predict"].append(Rival("`softmax >= t`", known["threshold"].plain))
    rivals["`PointwiseError(0.1)`"].append(Rival("sort, `cumsum`, `scatter_`", known["point-wise"].plain))
    rivals["`AverageSize(5)` fit"].append(Rival("softmax, `kthvalue`", known["fit to size"].plain))
    rivals["`TopK(5)`"].append(Rival("`topk`, `scatter_`", known["top-k"].plain))

    yield f"\n{rows.size} logits:\n"
    names = ("job", "against", "ours, ms", "× limit (ms)", "theirs, ms", "faster by", "our MB", "their MB")
    yield from table_head(*names, text_columns=2)
    for job, call in ours.items():
        yield from _contest(job, call, rivals[job], rows, rounds)


def _contest(job: str, ours: Call, rivals: list[Rival], rows: Rows, rounds: int) -> Iterator[str]:
    device = rows.logits.device
    for rival in rivals:
        check_agreement(f"{job}, {rival.name}", rival.summary(ours()), rival.summary(rival.call()), rival.tolerance)
    calls = [jobs.one_softmax_pass(rows), ours, *(rival.call for rival in rivals)]
    limit, own, *others = median_seconds(calls, device, rounds)
    times = figure(1000 * own), f"{own / limit:.1f} ({figure(1000 * limit)})"
    memory = f"{working_megabytes(ours, device):,.0f}"
    if not rivals:
        yield table_row(job, "", *times, "", "", memory, "")
    for rival, theirs in zip(rivals, others, strict=True):
        their_memory = f"{working_megabytes(rival.call, device):,.0f}"
        ratio = f"**{figure(theirs / own)}×**"
        yield table_row(job, rival.name, *times, figure(1000 * theirs), ratio, memory, their_memory)


def _torchcp(rows: Rows, known: dict[str, jobs.Job]) -> Iterator[tuple[str, Rival]]:
    # Its import pulls these in, and the calls below use none of them.
    for unused in ("torchcp.graph", "torchcp.llm", "torchsort"):
        sys.modules.setdefault(unused, MagicMock())
    from torchcp.classification import predictor, score

    def fit(score_function: Any) -> Call:
        peer = predictor.SplitPredictor(score_function, device=rows.logits.device)
        return lambda: (peer.calculate_threshold(rows.logits, rows.labels, ERROR), float(peer.q_hat))[1]

    def predict(score_function: Any, threshold: float) -> Call:
        peer = predictor.SplitPredictor(score_function, device=rows.logits.device)
        return lambda: peer.predict_with_logits(rows.logits, threshold)

    lac = fit(score.LAC())
    yield "`AverageError` fit", Rival("TorchCP LAC", lambda: 1 - lac())
    yield "`AverageError` predict", Rival("TorchCP LAC", predict(score.LAC(), lac()))
    # Each side draws its own noise, so thresholds and total sizes agree only within sampling noise.
    noise = 2 / len(rows.labels) ** 0.5
    yield "`APS` fit", Rival("TorchCP APS", fit(score.APS()), tolerance=noise)
    for name, function in (("APS", score.APS()), ("RAPS", score.RAPS(penalty=PENALTY, kreg=K_REG))):
        call = predict(function, known[name].rule.threshold)
        yield f"`{name}` predict", Rival(f"TorchCP {name}", call, lambda sets: sets.count_nonzero(), noise)


def _mapie(rows: Rows, _: object) -> Iterator[tuple[str, Rival]]:
    from mapie.classification import SplitConformalClassifier
    from mapie.conformity_scores import NaiveConformityScore
    from sklearn.base import BaseEstimator, ClassifierMixin

    class GivenProbabilities(ClassifierMixin, BaseEstimator):
        def fit(self, probabilities: np.ndarray, _: object = None) -> "GivenProbabilities":
            self.classes_ = np.arange(probabilities.shape[1])
            return self

        def predict_proba(self, probabilities: np.ndarray) -> np.ndarray:
            return probabilities

        def predict(self, probabilities: np.ndarray) -> np.ndarray:
            return probabilities.argmax(1)

    probabilities = rows.logits.softmax(-1).cpu().numpy()  # MAPIE starts from these, so its time has no softmax
    every_class = np.arange(len(probabilities)) % probabilities.shape[1]  # the naive score ignores the labels
    peer = SplitConformalClassifier(GivenProbabilities().fit(probabilities), 1 - ERROR, NaiveConformityScore())
    peer.conformalize(probabilities, every_class)
    yield "`PointwiseError(0.1)`", Rival("MAPIE naive", lambda: peer.predict_set(probabilities)[1][..., 0])


def _probmetrics(rows: Rows, _: object) -> Iterator[tuple[str, Rival]]:
    # An optimiser that it imports still asks for TorchScript, which torch no longer has.
    with mock.patch.object(torch.jit, "script", lambda function: function, create=True):
        from probmetrics.calibrators import get_calibrator
        from probmetrics.distributions import CategoricalLogits

    untempered = rows.logits * TEMPERATURE

    def fit() -> float:
        calibrator = get_calibrator("temp-scaling")
        calibrator.fit_torch(CategoricalLogits(untempered), rows.labels)
        return 1 / calibrator.invtemp_

    yield "temperature", Rival("probmetrics", fit)
