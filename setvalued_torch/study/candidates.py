"""The rules that the study compares, each under the promise that it makes."""

from enum import Enum
from functools import partial
from typing import NamedTuple

from setvalued_torch.rules.adaptive import APS, RAPS
from setvalued_torch.rules.average import AverageError, AverageSize, FBeta
from setvalued_torch.rules.pointwise import Penalized, PointwiseError, TopK
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study import sweeps
from setvalued_torch.study.data import LEVELS, StudyData

MEAN_ERROR = "A bound on the mean error"
GROUP_ERROR = "A bound on the mean error over groups of rows"
LEVEL_ERROR = "A bound on the error at each level of difficulty"
STRATUM_ERROR = "A bound on the error of each stratum"
CLASS_ERROR = "A bound on the error of each class"
ROW_ERROR = "A bound on the error of each example, as far as the probabilities are right"
SIZE = "A bound on size"
NO_BOUND = "No bound"

PER_DIFFICULTY, PER_STRATUM = "average error, per difficulty", "average error, per stratum"
COUNTED_ERROR, COUNTED_SIZE = "average error, class counts", "average size, class counts"
OVER_GROUPS, VECTOR_SCALED = "average error, over groups", "average error, vector scaling"
BEST_LABEL, F_BETA = "the best label alone", "F-beta"
_COST = 0.05


class ScoreScaling(Enum):
    """What is done to the scores before the rule sees them. The value is how `setvalued fit` is told so."""

    NONE = ""
    TEMPERATURE = " --temperature fit"
    VECTOR = " --scaling vector"


class Candidate(NamedTuple):
    goal: str
    name: str
    rule: Rule
    scaled: ScoreScaling = ScoreScaling.NONE


def candidates(data: StudyData) -> list[Candidate]:
    error, size, logits = data.error, data.size, data.from_logits
    cap, floor = data.max_size, data.max_pointwise_error
    pointwise = {sweeps.POINTWISE_ERROR: PointwiseError(error, from_logits=logits)}
    if data.offset is not None and (offset := float(f"{data.offset:.3g}")) < error:
        pointwise["point-wise error, offset"] = PointwiseError(error, offset, from_logits=logits)
    # The temperature is fitted on the same rows as this rule, which would void a guarantee, so the rule claims none.
    hybrid_error = AverageError(error, guarantee="plugin", max_pointwise_error=floor, from_logits=logits)
    # PAC counts independent units. Rows of one group are not independent, so it must count the groups.
    unit = None if data.fitting.groups is None else "example"
    with_counts = []
    if (counts := data.fitting.class_counts) is not None:
        with_counts.append(Candidate(SIZE, COUNTED_SIZE, AverageSize(size, class_counts=counts, from_logits=logits)))
    return [
        Candidate(MEAN_ERROR, sweeps.AVERAGE_ERROR, AverageError(error, from_logits=logits)),
        Candidate(MEAN_ERROR, "average error, plugin", AverageError(error, guarantee="plugin", from_logits=logits)),
        Candidate(
            MEAN_ERROR, "average error, PAC", AverageError(error, guarantee="pac", unit=unit, from_logits=logits)
        ),
        Candidate(MEAN_ERROR, sweeps.HYBRID_ERROR, hybrid_error, ScoreScaling.TEMPERATURE),
        Candidate(MEAN_ERROR, sweeps.CAPPED_ERROR, AverageError(error, max_size=cap, from_logits=logits)),
        Candidate(MEAN_ERROR, VECTOR_SCALED, AverageError(error, from_logits=logits), ScoreScaling.VECTOR),
        *unswept_error_rules(data, error),
        *(Candidate(ROW_ERROR, name, rule, ScoreScaling.TEMPERATURE) for name, rule in pointwise.items()),
        Candidate(SIZE, sweeps.TOP_K, TopK(max(1, int(size)), from_logits=logits)),
        Candidate(SIZE, sweeps.AVERAGE_SIZE, AverageSize(size, from_logits=logits)),
        Candidate(SIZE, sweeps.HYBRID_SIZE, AverageSize(size, max_size=cap, from_logits=logits)),
        Candidate(
            SIZE,
            sweeps.FLOORED_SIZE,
            AverageSize(size, max_pointwise_error=floor, from_logits=logits),
            ScoreScaling.TEMPERATURE,
        ),
        *with_counts,
        Candidate(NO_BOUND, "penalized", Penalized(_COST, from_logits=logits), ScoreScaling.TEMPERATURE),
        Candidate(NO_BOUND, F_BETA, FBeta(from_logits=logits), ScoreScaling.TEMPERATURE),
        Candidate(NO_BOUND, BEST_LABEL, TopK(1, from_logits=logits)),
    ]


def unswept_error_rules(data: StudyData, error: float) -> list[Candidate]:
    """The rules that bound the error and have no shortcut in `sweeps.py`, so that each bound takes a fit of its own.

    Some are listed only if the score file has strata, groups or class counts.
    """
    half = data.fitting
    average = partial(AverageError, error, from_logits=data.from_logits)
    aps, raps = (partial(rule, error, seed=data.seed, from_logits=data.from_logits) for rule in (APS, RAPS))
    listed = [Candidate(MEAN_ERROR, "APS", aps()), Candidate(MEAN_ERROR, "RAPS", raps())]
    if half.class_counts is not None:
        listed.append(Candidate(MEAN_ERROR, COUNTED_ERROR, average(class_counts=half.class_counts)))
    if half.groups is not None:
        listed.append(Candidate(GROUP_ERROR, OVER_GROUPS, average(unit="example")))
    listed.append(Candidate(LEVEL_ERROR, PER_DIFFICULTY, average(per_difficulty=LEVELS)))
    if half.n_strata is not None:
        listed.append(Candidate(STRATUM_ERROR, PER_STRATUM, average(per_stratum=half.n_strata)))
    return [
        *listed,
        Candidate(CLASS_ERROR, "average error, per class", average(per_class=True)),
        Candidate(CLASS_ERROR, "APS, per class", aps(per_class=True)),
        Candidate(CLASS_ERROR, "RAPS, per class", raps(per_class=True)),
    ]
