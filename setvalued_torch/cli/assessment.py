"""What a calibration's sets come to on a score file: overall, for each group of rows, and against the bound."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.cli.answers import as_the_rule_takes
from setvalued_torch.cli.calibration import Calibration
from setvalued_torch.cli.file_fit import has_grouped_rows, require_groups
from setvalued_torch.cli.label_guard import guarding_labels
from setvalued_torch.cli.messages import notice
from setvalued_torch.cli.strata import stratum_names
from setvalued_torch.errors import Message
from setvalued_torch.evaluation.outcomes import wilson_interval
from setvalued_torch.evaluation.verdict import Verdict
from setvalued_torch.files.cells import index_strings
from setvalued_torch.files.score_file import IGNORE_INDEX, ScoreFile
from setvalued_torch.kernels.blocks import block_indices
from setvalued_torch.kernels.sets import row_difficulty
from setvalued_torch.rules.partitions import difficulty_levels
from setvalued_torch.rules.prediction import Prediction
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study.rule_flags import flag_for, flags_of

LEVELS = 5


class Figures(NamedTuple):
    """Of all rows, or of one group. The error is None without labels, and the outcome where no bound applies."""

    name: str
    rows: int
    error: float | None
    error_interval: tuple[float, float] | None
    mean_size: float
    outcome: str | None


class Assessment(NamedTuple):
    calibration: Path
    scores: Path
    rule: str
    overall: Figures
    empty_share: float
    groups: dict[str, list[Figures]]
    """Under "class", "stratum" and "difficulty", the groups that have rows, in their own order."""
    verdict: Verdict | None
    """None for a rule that bounds nothing."""


class _Grouping(NamedTuple):
    of_row: Tensor
    names: Sequence[str]


def assess(calibration: Calibration, file: ScoreFile, stratum: str | None, calibration_rows: int | None) -> Assessment:
    model, rule, strata = calibration.model, calibration.model.rule, calibration.strata_of(file, stratum)
    if file.labels is not None and (file.labels == IGNORE_INDEX).all():
        file = replace(file, labels=None)
    if rule.spec.loss and rule.spec.loss.needs_labels:
        file.require_labels("A bound on the error")
    labels = None if file.labels is None else file.labels.where(file.labels != IGNORE_INDEX, rule.ignore_index)
    with guarding_labels(file):
        scores = as_the_rule_takes(file.scores, file.from_logits, rule)
        prediction = model.predict(scores) if strata is None else model.predict(scores, strata=strata)
        prediction = prediction.with_names(calibration.class_names)  # as text, since these labels are positions
        verdict = _verdict(rule, prediction, labels, strata, file, calibration_rows)

    groupings = {"difficulty": _levels(rule, prediction)}
    if labels is not None:
        groupings["class"] = _Grouping(labels, file.class_names or index_strings(file.scores.shape[1]))
    if strata is not None:
        groupings["stratum"] = _Grouping(strata.expand(len(scores)), calibration.stratum_names)
    elif file.strata is not None:
        groupings["stratum"] = _Grouping(file.strata, stratum_names(file))

    rows = _Rows(prediction.sets, labels, rule.ignore_index)
    groups: dict[str, list[Figures]] = {"class": [], "stratum": [], "difficulty": []}
    partition = rule.spec.partition
    judged = {each.group: each for each in verdict.groups} if verdict else {}
    for kind, (of_row, names) in groupings.items():
        own = [judged.get(f"{partition.singular} {index}") for index in range(len(names))]
        groups[kind] = rows.figures(of_row, names, own if kind == partition.name else None)
    (overall,) = rows.figures(torch.zeros(len(scores), dtype=torch.int64), ["all"], [verdict])
    empty_share = float(np.mean(rows.sizes == 0))
    return Assessment(calibration.path, file.path, flags_of(rule), overall, empty_share, groups, verdict)


def _verdict(
    rule: Rule, prediction: Prediction, labels: Tensor | None, strata: Tensor | None, file: ScoreFile, rows: int | None
) -> Verdict | None:
    if rule.spec.loss is None:
        return None
    by_example = rule.arguments.get("unit") == "example"
    examples = np.unique(require_groups(file), return_inverse=True)[1] if by_example else None
    verdict = rule.judge(prediction, labels, strata=strata, examples=examples, calibration_rows=rows)
    if rows is not None and rule.fitted.state.target.rows is not None:
        notice("the calibration knows its number of rows, so --calibration-rows was not used.")
    assumed = [text.spelt(flag_for) if isinstance(text, Message) else text for text in verdict.assumed]
    if rule.arguments.get("unit") is None and has_grouped_rows(file):
        assumed.append("Rows were taken as independent. If those of one group are alike, a false alarm is likelier.")
    return replace(verdict, assumed=tuple(assumed))


def _levels(rule: Rule, prediction: Prediction) -> _Grouping:
    """The rule's own levels, or else equal shares of these rows."""
    scores = prediction.scores
    if rule.spec.partition.name == "difficulty":
        levels = difficulty_levels(scores, rule.ready().recipe)
    else:
        difficulty = torch.cat([row_difficulty(scores[index], rule.from_logits) for index in block_indices(scores)])
        edges = np.quantile(difficulty.numpy(), np.arange(1, LEVELS) / LEVELS, method="lower")
        levels = torch.from_numpy(np.unique(edges).searchsorted(difficulty.numpy()))
    return _Grouping(levels, index_strings(int(levels.max()) + 1))


class _Rows:
    """The size of each set that counts, and whether it missed."""

    def __init__(self, sets: Tensor, labels: Tensor | None, ignore_index: int) -> None:
        self.counted = np.ones(len(sets), bool) if labels is None else labels.numpy() != ignore_index
        self.sizes = np.count_nonzero(sets.numpy(), axis=1)[self.counted]
        self.missed = None if labels is None else ~sets.numpy()[self.counted, labels.numpy()[self.counted]]

    def figures(self, of_row: Tensor, names: Sequence[str], verdicts: Sequence[Verdict | None] | None) -> list[Figures]:
        """A verdict's error takes the place of the rows' own, since it may be a mean over examples."""
        groups = of_row.numpy()[self.counted]
        counts, sizes = np.bincount(groups), np.bincount(groups, self.sizes)
        misses = None if self.missed is None else np.bincount(groups, self.missed)
        found = []
        for index in np.flatnonzero(counts).tolist():
            rows, verdict = int(counts[index]), verdicts[index] if verdicts else None
            error = None if misses is None else float(misses[index] / rows)
            interval = None if error is None else wilson_interval(error, rows)
            if verdict and verdict.bounded == "error":
                error, interval = verdict.value, verdict.interval
            outcome = verdict.outcome if verdict else None
            found.append(Figures(names[index], rows, error, interval, float(sizes[index] / rows), outcome))
        return found
