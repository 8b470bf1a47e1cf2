"""Run all the experiments, and keep only their numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from setvalued_torch.study.advice import Advice, advise
from setvalued_torch.study.classifier_quality import ClassifierQuality, classifier_quality
from setvalued_torch.study.comparison import ComparisonRow, compare_rules
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.experiment import Claim, Experiment
from setvalued_torch.study.experiments import (
    answers,
    by_class,
    error_bound,
    plane,
    pointwise,
    reliability,
    sample_size,
    size_bound,
    votes,
)

VOTES = "1-pointwise-votes"
EXPERIMENTS: dict[str, Callable[[StudyData], Experiment]] = {
    "0-reliability": reliability.run,
    "1-pointwise-bound": pointwise.run,
    VOTES: votes.run,
    "2-sample-size": sample_size.run,
    "3-error-by-size-bound": size_bound.run,
    "4-size-by-error-bound": error_bound.run,
    "5-error-size-plane": plane.run,
    "6-class-histograms": by_class.run,
    "7-answer-or-refer": answers.run,
}
"""In the report's order, each under the name of its files."""


class ScoreSource(NamedTuple):
    """The score file's name, what it records about its origin, and the command that studied it."""

    name: str
    provenance: dict[str, Any]
    command: str | None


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
    splits: int


@dataclass(frozen=True)
class Findings:
    source: ScoreSource
    setup: Setup
    quality: ClassifierQuality
    comparison: list[ComparisonRow]
    advice: list[Advice]
    experiments: dict[str, Experiment]
    true_errors: list[votes.TrueError]

    @property
    def claims(self) -> list[Claim]:
        return [claim for experiment in self.experiments.values() for claim in experiment.claims]


def run_experiments(data: StudyData, source: ScoreSource) -> Findings:
    dataset, comparison = source.provenance.get("dataset"), compare_rules(data)
    experiments = {name: _for_dataset(run(data), dataset) for name, run in EXPERIMENTS.items()}
    return Findings(
        source=source,
        setup=_setup(data),
        quality=classifier_quality(data, source.provenance),
        comparison=comparison,
        advice=advise(data, comparison),
        experiments={name: experiment for name, experiment in experiments.items() if experiment.rows},
        true_errors=votes.true_errors(data),
    )


def _for_dataset(experiment: Experiment, dataset: object) -> Experiment:
    """Where the paper tells what it saw on this very data set, leave out what it saw on the others."""
    claims = [claim._replace(figure=experiment.figure) for claim in experiment.claims]
    if dataset and any(claim.dataset == dataset for claim in claims):
        claims = [claim for claim in claims if claim.dataset in (dataset, None)]
    return experiment._replace(claims=claims)


def _setup(data: StudyData) -> Setup:
    return Setup(
        classes=data.n_classes,
        fitting_rows=len(data.fitting),
        measuring_rows=len(data.measuring),
        median_rows_per_class=data.median_rows_per_class,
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
        splits=len(data.splits),
    )
