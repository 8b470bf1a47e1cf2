"""Run all the experiments, and keep only their numbers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.experiments.study import claims, sweeps, tradeoffs
from setvalued_torch.experiments.study.advice import Advice, advise
from setvalued_torch.experiments.study.classifier_quality import (
    Quality,
    ReliabilityBin,
    classifier_quality,
    reliability,
)
from setvalued_torch.experiments.study.comparison import Compared, compare_rules
from setvalued_torch.experiments.study.pointwise import Pointwise, pointwise_experiment
from setvalued_torch.experiments.study.sample_size import Reached, sample_size_experiment
from setvalued_torch.experiments.study.trial import Trial


class Source(NamedTuple):
    """What the score file says of itself."""

    name: str
    class_names: list[str] | None
    provenance: dict[str, Any]


class Setup(NamedTuple):
    """The rows and the bounds, with every default resolved."""

    classes: int
    fitting_rows: int
    measuring_rows: int
    median_rows_per_class: float
    seed: int
    error: float
    size: float
    zoom: float
    offset: float | None
    hybrid_max_size: int
    hybrid_max_pointwise_error: float


@dataclass(frozen=True)
class Findings:
    source: Source
    setup: Setup
    quality: Quality
    reliability: list[ReliabilityBin]
    comparison: list[Compared]
    advice: list[Advice]
    claims: list[claims.Claim]
    pointwise: Pointwise
    sample_size: list[Reached]
    error_by_size_bound: list[sweeps.Point]
    size_by_error_bound: list[sweeps.Point]
    plane: list[sweeps.Point]
    by_class: list[tradeoffs.ClassPoint]


def run_experiments(trial: Trial, source: Source) -> Findings:
    bins, comparison = reliability(trial), compare_rules(trial)
    pointwise, reached = pointwise_experiment(trial), sample_size_experiment(trial)
    ks, class_counts = tradeoffs.whole_sizes(trial), trial.raw.measuring.class_counts()
    setup = Setup(
        classes=trial.n_classes,
        fitting_rows=len(trial.fitting),
        measuring_rows=len(trial.measuring),
        median_rows_per_class=float(np.median(class_counts[class_counts > 0])),
        seed=trial.seed,
        error=trial.error,
        size=trial.size,
        zoom=trial.zoom,
        offset=trial.offset,
        hybrid_max_size=trial.max_size,
        hybrid_max_pointwise_error=trial.max_pointwise_error,
    )
    return Findings(
        source=source,
        setup=setup,
        quality=classifier_quality(trial, bins, source.provenance),
        reliability=bins,
        comparison=comparison,
        advice=advise(trial, comparison),
        claims=[
            claims.average_size_beats_top_k(sweeps.top_k(trial, ks), sweeps.average_size(trial, ks)),
            claims.temperature_helps(pointwise, setup.median_rows_per_class, trial.temperature),
            claims.size_settles_faster(reached),
        ],
        pointwise=pointwise,
        sample_size=reached,
        error_by_size_bound=tradeoffs.error_by_size_bound(trial),
        size_by_error_bound=tradeoffs.size_by_error_bound(trial),
        plane=tradeoffs.error_size_plane(trial),
        by_class=tradeoffs.class_tradeoffs(trial, source.class_names),
    )
