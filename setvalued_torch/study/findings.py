"""Run all the experiments, and keep only their numbers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.evaluation.probability_quality import Reliability
from setvalued_torch.evaluation.ranking import log_spaced_sizes
from setvalued_torch.study import claims, sweeps, tradeoffs
from setvalued_torch.study.advice import Advice, advise
from setvalued_torch.study.classifier_quality import ClassifierQuality, classifier_quality, reliability
from setvalued_torch.study.comparison import ComparisonRow, compare_rules
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.pointwise import PointwiseResult, TrueError, pointwise_experiment, true_errors
from setvalued_torch.study.sample_size import SampleSizeResult, sample_size_experiment


class ScoreSource(NamedTuple):
    """The score file's name, and what it records about its classes and its origin."""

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
    strata: int | None
    fitting_groups: int | None
    has_class_counts: bool


@dataclass(frozen=True)
class Findings:
    source: ScoreSource
    setup: Setup
    quality: ClassifierQuality
    reliability: dict[str, Reliability]
    comparison: list[ComparisonRow]
    advice: list[Advice]
    claims: list[claims.Claim]
    pointwise: PointwiseResult
    true_errors: list[TrueError]
    sample_size: list[SampleSizeResult]
    error_by_size_bound: list[sweeps.SweepPoint]
    size_by_error_bound: list[sweeps.SweepPoint]
    plane: list[sweeps.SweepPoint]
    by_class: list[tradeoffs.ClassPoint]


def run_experiments(data: StudyData, source: ScoreSource) -> Findings:
    setup, bins = _setup(data), reliability(data)
    quality = classifier_quality(data, bins, source.provenance)
    pointwise, reached = pointwise_experiment(data), sample_size_experiment(data)
    by_size_bound, by_error_bound = tradeoffs.error_by_size_bound(data), tradeoffs.size_by_error_bound(data)
    curves, by_class = tradeoffs.plane_curves(data), tradeoffs.class_tradeoffs(data, source.class_names)
    ks = log_spaced_sizes(data.n_classes)
    verdicts = [
        claims.average_size_beats_top_k(sweeps.top_k(data, ks), sweeps.average_size(data, ks)),
        claims.temperature_helps(pointwise, setup.median_rows_per_class, data.temperature),
        claims.size_settles_faster(reached),
    ]
    by_votes = true_errors(data)
    data.free_rankings()  # What follows fits the library's own rules, and needs the memory.
    comparison = compare_rules(data)
    return Findings(
        source=source,
        setup=setup,
        quality=quality,
        reliability=bins,
        comparison=comparison,
        advice=advise(data, comparison),
        claims=verdicts,
        pointwise=pointwise,
        true_errors=by_votes,
        sample_size=reached,
        error_by_size_bound=by_size_bound,
        size_by_error_bound=by_error_bound,
        plane=curves + tradeoffs.plane_marks(data, comparison),
        by_class=by_class,
    )


def _setup(data: StudyData) -> Setup:
    class_counts = data.raw.measuring.class_counts()
    return Setup(
        classes=data.n_classes,
        fitting_rows=len(data.fitting),
        measuring_rows=len(data.measuring),
        median_rows_per_class=float(np.median(class_counts[class_counts > 0])),
        seed=data.seed,
        error=data.error,
        size=data.size,
        zoom=data.zoom,
        offset=data.offset,
        hybrid_max_size=data.max_size,
        hybrid_max_pointwise_error=data.max_pointwise_error,
        strata=data.fitting.n_strata,
        fitting_groups=data.fitting.n_groups,
        has_class_counts=data.fitting.class_counts is not None,
    )
