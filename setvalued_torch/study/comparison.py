"""The report's table: each of the library's rules, at the study's bounds."""

import math
from typing import NamedTuple

from torch import Tensor

from setvalued_torch.errors import InfeasibleError
from setvalued_torch.evaluation.evaluation import Evaluation, evaluate
from setvalued_torch.rules.aps import APS
from setvalued_torch.rules.average_error import AverageError
from setvalued_torch.rules.average_size import AverageSize
from setvalued_torch.rules.f_beta import FBeta
from setvalued_torch.rules.pointwise import Penalized, PointwiseError, TopK
from setvalued_torch.rules.raps import RAPS
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study import sweeps
from setvalued_torch.study.cautions import fit_messages
from setvalued_torch.study.rule_flags import flags_of
from setvalued_torch.study.trial import Trial

MEAN_ERROR = "A bound on the mean error"
CLASS_ERROR = "A bound on the error of each class"
ROW_ERROR = "A bound on the error of each example, as far as the probabilities are right"
SIZE = "A bound on size"
NO_BOUND = "No bound"
GUARANTEED = (sweeps.AVERAGE_ERROR, sweeps.CAPPED_ERROR, "APS", "RAPS")
_COST = 0.05


class Measurement(NamedTuple):
    sets: Tensor
    evaluation: Evaluation
    warning: str


class Candidate(NamedTuple):
    goal: str
    name: str
    rule: Rule
    tempered: bool = False


class Compared(NamedTuple):
    """A row of the table. A rule whose bounds cannot be met has NaN for its numbers, and a note."""

    goal: str
    rule: str
    fit_flags: str
    note: str
    error: float = math.nan
    error_low: float = math.nan
    error_high: float = math.nan
    mean_size: float = math.nan
    largest_size: float = math.nan
    empty_share: float = math.nan
    worst_class_error: float = math.nan
    class_gap: float = math.nan
    hardest_tenth_error: float = math.nan


def measure(trial: Trial, rule: Rule, tempered: bool) -> Measurement:
    """Fit the rule on the first half, and evaluate its sets on the second."""
    with fit_messages() as messages:
        rule.fit(trial.scores(trial.fitting, tempered), trial.fitting.labels)
    sets = rule(trial.scores(trial.measuring, tempered))
    evaluation = evaluate(sets, trial.measuring.labels, target_error=getattr(rule, "error", None))
    return Measurement(sets, evaluation, " ".join(messages))


def conformal_rules(trial: Trial, error: float) -> dict[str, AverageError | APS]:
    """The rules beyond the paper's."""
    seed, from_logits = trial.seed, trial.from_logits
    return {
        "APS": APS(error, seed=seed, from_logits=from_logits),
        "RAPS": RAPS(error, seed=seed, from_logits=from_logits),
        "average error, per class": AverageError(error, per_class=True, from_logits=from_logits),
        "APS, per class": APS(error, per_class=True, seed=seed, from_logits=from_logits),
        "RAPS, per class": RAPS(error, per_class=True, seed=seed, from_logits=from_logits),
    }


def candidates(trial: Trial) -> list[Candidate]:
    error, size, logits = trial.error, trial.size, trial.from_logits
    cap, floor = trial.max_size, trial.max_pointwise_error
    conformal = conformal_rules(trial, error).items()
    pointwise = {sweeps.POINTWISE_ERROR: PointwiseError(error, from_logits=logits)}
    if trial.offset is not None and (offset := float(f"{trial.offset:.3g}")) < error:
        pointwise["point-wise error, offset"] = PointwiseError(error, offset, from_logits=logits)
    # The temperature has seen this rule's rows, so it gets the threshold that promises nothing.
    hybrid_error = AverageError(error, guarantee="plugin", max_pointwise_error=floor, from_logits=logits)
    return [
        Candidate(MEAN_ERROR, sweeps.AVERAGE_ERROR, AverageError(error, from_logits=logits)),
        Candidate(MEAN_ERROR, "average error, plugin", AverageError(error, guarantee="plugin", from_logits=logits)),
        Candidate(MEAN_ERROR, "average error, PAC", AverageError(error, guarantee="pac", from_logits=logits)),
        Candidate(MEAN_ERROR, sweeps.HYBRID_ERROR, hybrid_error, tempered=True),
        Candidate(MEAN_ERROR, sweeps.CAPPED_ERROR, AverageError(error, max_size=cap, from_logits=logits)),
        *(Candidate(CLASS_ERROR if rule.per_class else MEAN_ERROR, name, rule) for name, rule in conformal),
        *(Candidate(ROW_ERROR, name, rule, tempered=True) for name, rule in pointwise.items()),
        Candidate(SIZE, sweeps.TOP_K, TopK(max(1, int(size)), from_logits=logits)),
        Candidate(SIZE, sweeps.AVERAGE_SIZE, AverageSize(size, from_logits=logits)),
        Candidate(SIZE, sweeps.HYBRID_SIZE, AverageSize(size, max_size=cap, from_logits=logits)),
        Candidate(SIZE, sweeps.FLOORED_SIZE, AverageSize(size, max_pointwise_error=floor, from_logits=logits), True),
        Candidate(NO_BOUND, "penalized", Penalized(_COST, from_logits=logits), tempered=True),
        Candidate(NO_BOUND, "F-beta", FBeta(from_logits=logits), tempered=True),
    ]


def compare_rules(trial: Trial) -> list[Compared]:
    return [_compared(trial, candidate) for candidate in candidates(trial)]


def _compared(trial: Trial, candidate: Candidate) -> Compared:
    goal, name, rule, tempered = candidate
    flags = flags_of(rule) + " --temperature fit" * tempered
    try:
        sets, result, warning = measure(trial, rule, tempered)
    except InfeasibleError as error:
        return Compared(goal, name, flags, str(error))
    return Compared(
        goal,
        name,
        flags,
        warning,
        result.error,
        *result.error_interval(),
        mean_size=result.mean_size,
        largest_size=int(result.size_counts.nonzero().max()),
        empty_share=result.empty_share,
        worst_class_error=1 - result.worst_class_coverage,
        class_gap=result.coverage_gap,
        hardest_tenth_error=evaluate(sets[trial.hardest_tenth], trial.measuring.labels[trial.hardest_tenth]).error,
    )
