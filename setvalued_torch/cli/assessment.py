"""Measure a calibration's sets on a score file, overall and by group, and judge them against its bound."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.cli.messages import notice
from setvalued_torch.cli.predictions import block_predictions
from setvalued_torch.cli.saved_calibration import SavedCalibration
from setvalued_torch.cli.score_checks import has_grouped_rows, require_groups, stratum_names
from setvalued_torch.errors import Message
from setvalued_torch.evaluation.evaluation import doubling_bands
from setvalued_torch.evaluation.outcomes import Outcomes, set_outcomes, totals_by, weights_of, wilson_interval
from setvalued_torch.evaluation.verdict import Verdict
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.arrays import NEW_CLASS
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.kernels.sets import row_difficulty
from setvalued_torch.rules.judging import verdict_on
from setvalued_torch.rules.partitions import difficulty_levels
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study.rule_flags import flag_for, flags_of

LEVELS = 5


class GroupFigures(NamedTuple):
    """Of all rows, or of one group. The error is None without labels, and the verdict where no bound applies."""

    name: str
    rows: int
    error: float | None
    error_interval: tuple[float, float] | None
    mean_size: float
    verdict: Verdict | None
    answers: float
    """How many of the sets have exactly one label."""
    answered_error: float | None
    """The error among those. None without labels, or without such sets."""

    @property
    def answered_share(self) -> float:
        return self.answers / self.rows

    @property
    def outcome(self) -> str | None:
        return self.verdict.outcome if self.verdict else None


class Assessment(NamedTuple):
    calibration: Path
    scores: Path
    rule: str
    overall: GroupFigures
    empty_share: float
    groups: dict[str, list[GroupFigures]]
    """Under "class", "stratum", "difficulty" and "size", the groups that have rows, in their own order."""
    verdict: Verdict | None
    """None for a rule that bounds nothing."""
    is_over_answers: bool
    """Whether the bound is on the error among single labels."""
    is_weighted: bool


class _Grouping(NamedTuple):
    of_row: Tensor
    names: Sequence[str]


class JudgedSets(NamedTuple):
    sets: Tensor
    difficulty: Tensor
    """Each row's. It is 0 where a row has several true labels."""
    verdict: Verdict | None


def judged_sets(
    calibration: SavedCalibration, file: ScoreFile, stratum: str | None, calibration_rows: int | None
) -> JudgedSets:
    """Of each block's prediction, only the sets are kept, and a number for each row."""
    rule, strata = calibration.model.rule, calibration.strata_of(file, stratum)
    labels = labels_for(rule, file)
    if (loss := rule.fit_spec.loss) and loss.needs_labels:
        replace(file, labels=labels).require_labels(f"A bound on the {loss.name}")
    found = JudgedSets(torch.empty_like(file.scores, dtype=torch.bool), file.scores.new_zeros(len(file.scores)), None)
    for rows, block in block_predictions(calibration.model, file.scores, file.from_logits, strata):
        found.sets[rows] = block.sets
        if not file.multilabel:
            found.difficulty[rows] = row_difficulty(block.scores, rule.from_logits)
    return found._replace(verdict=_verdict(rule, found, labels, strata, file, calibration_rows))


def labels_for(rule: Rule, file: ScoreFile) -> Tensor | None:
    if file.labels is None or (file.labels == IGNORE_INDEX).all():
        return None
    return file.labels.long().where(file.labels != IGNORE_INDEX, rule.ignore_index)


def assess(
    calibration: SavedCalibration, file: ScoreFile, stratum: str | None, calibration_rows: int | None
) -> Assessment:
    sets, difficulty, verdict = judged_sets(calibration, file, stratum, calibration_rows)
    rule, strata, scores = calibration.model.rule, calibration.strata_of(file, stratum), file.scores
    labels, loss = labels_for(rule, file), rule.fit_spec.loss

    groupings = {"difficulty": _levels(rule, difficulty)}
    if labels is not None:
        names = file.class_names or index_strings(file.scores.shape[1])
        groupings["class"] = _Grouping(labels.where(labels != NEW_CLASS, len(names)), [*names, "(new classes)"])
    if strata is not None:
        groupings["stratum"] = _Grouping(strata.expand(len(scores)), calibration.stratum_names)
    elif file.strata is not None:
        groupings["stratum"] = _Grouping(file.strata, stratum_names(file))

    all_zero = torch.zeros(len(scores), dtype=torch.int64)
    if labels is None:  # Any class will do for counting sizes. The errors are then left out.
        outcomes = set_outcomes(sets, all_zero, -1, IGNORE_INDEX)
    else:
        outcomes = set_outcomes(sets, labels, -1, rule.ignore_index)
    weights = None if file.weights is None else weights_of(outcomes, file.weights)
    groups: dict[str, list[GroupFigures]] = {"class": [], "stratum": [], "difficulty": [], "size": []}
    groupings["size"] = _size_bands(outcomes)
    partition = rule.fit_spec.partition
    judged = {each.group: each for each in verdict.groups} if verdict else {}
    for kind, grouping in groupings.items():
        own = [judged.get(f"{partition.singular} {index}") for index in range(len(grouping.names))]
        groups[kind] = _figures(
            outcomes, weights, labels is not None, grouping, own if kind == partition.name else None
        )
    (overall,) = _figures(outcomes, weights, labels is not None, _Grouping(all_zero, ["all"]), [verdict])
    empty_share = float(np.average((outcomes.sizes == 0).numpy(), weights=None if weights is None else weights.numpy()))
    return Assessment(
        calibration.path,
        file.path,
        flags_of(rule),
        overall,
        empty_share,
        groups,
        verdict,
        bool(loss and loss.is_over_answers),
        weights is not None,
    )


def _verdict(
    rule: Rule, found: JudgedSets, labels: Tensor | None, strata: Tensor | None, file: ScoreFile, rows: int | None
) -> Verdict | None:
    if rule.fit_spec.loss is None:
        return None
    by_example = rule.fit_spec.layout.unit == "example"
    examples = np.unique(require_groups(file), return_inverse=True)[1] if by_example else None
    unlabelled = 0
    if labels is not None and file.is_blank is not None and not rule.fit_spec.loss.needs_labels:
        labels, unlabelled = (
            labels.masked_fill(file.is_blank, 0),
            int(file.is_blank.sum()),
        )  # Any class makes them count.
    answers = rule.fit_spec.loss.answers(found.sets, labels, rule.fit_spec.layout, names=None)
    answers = answers._replace(difficulty=lambda: found.difficulty)
    verdict = verdict_on(answers, rule.fit_spec, rule.fitted.state, strata, examples, rows, file.weights)
    if rows is not None and rule.fitted.state.target.rows is not None:
        notice("the calibration knows its number of rows, so --calibration-rows was not used.")
    assumed = [text.spelt(flag_for) if isinstance(text, Message) else text for text in verdict.assumed]
    if unlabelled:
        assumed.append(
            f"The verdict also counts the {unlabelled:,} rows without a label, which the other figures leave out."
        )
    if rule.fit_spec.layout.unit is None and has_grouped_rows(file):
        assumed.append("Rows were taken as independent. If those of one group are alike, a false alarm is likelier.")
    return replace(verdict, assumed=tuple(assumed))


def _levels(rule: Rule, difficulty: Tensor) -> _Grouping:
    """Each row's level of difficulty: as the rule cuts them, if it does, or else in equal shares of these rows."""
    if (recipe := rule.ready().recipe).edges is not None:
        levels = difficulty_levels(difficulty, recipe)
    else:
        edges = np.quantile(difficulty.numpy(), np.arange(1, LEVELS) / LEVELS, method="lower")
        levels = torch.from_numpy(np.unique(edges).searchsorted(difficulty.numpy()))
    return _Grouping(levels, index_strings(int(levels.max()) + 1))


def _size_bands(outcomes: Outcomes) -> _Grouping:
    bands = doubling_bands(outcomes.classes, single_sizes=2)
    of_counted = torch.bucketize(outcomes.sizes, torch.tensor([band[-1] for band in bands.values()]))
    return _Grouping(
        of_counted.new_zeros(outcomes.counted.shape).masked_scatter(outcomes.counted, of_counted), [*bands]
    )


def _figures(
    outcomes: Outcomes,
    weights: Tensor | None,
    has_labels: bool,
    grouping: _Grouping,
    verdicts: Sequence[Verdict | None] | None,
) -> list[GroupFigures]:
    """Of each group that has rows. A verdict's error replaces that of the rows, as it may be a mean over examples."""
    of_row, count = grouping.of_row[outcomes.counted].long(), len(grouping.names)
    totals, singles = (
        totals_by(of_row, count, each.hits, each.sizes, weights) for each in (outcomes, outcomes.of_answers())
    )
    answers, answered_errors = singles.sizes.tolist(), singles.false_share.tolist()
    found = []
    for index, group in zip(totals.rows.nonzero().flatten().tolist(), totals.named(grouping.names), strict=True):
        verdict = verdicts[index] if verdicts else None
        error, interval = (group.error, wilson_interval(group.error, group.rows)) if has_labels else (None, None)
        if verdict and verdict.bounded == "error":
            error, interval = verdict.value, verdict.interval
        answered_error = answered_errors[index] if has_labels and answers[index] else None
        figures = group.name, group.rows, error, interval, group.mean_size
        found.append(GroupFigures(*figures, verdict, answers[index], answered_error))
    return found
