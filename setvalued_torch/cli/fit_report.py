"""What `setvalued fit` prints of the sets on its own rows: at the bound that was given, at half of it and at twice."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from setvalued_torch.cli.fit_to_scores import batches_of
from setvalued_torch.cli.messages import notice
from setvalued_torch.cli.multilabel_report import measured
from setvalued_torch.errors import InfeasibleError
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.kernels.blocks import block_indices, true_counts
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study.rule_flags import flag_for
from setvalued_torch.wrapper.classifier import SetValuedClassifier

BOUNDS = ("error", "size", "k")
MANY_EMPTY = 0.02


class Outcome(NamedTuple):
    error: float | None
    """None if no row has a label."""
    mean_size: float
    empty_share: float
    is_over_answers: bool = False
    false_share: float | None = None

    def __str__(self) -> str:
        if self.is_over_answers:
            error = "" if self.error is None else f", with error {self.error:.3g} among the answers"
            return f"{1 - self.empty_share:.1%} answered{error}"
        error = "" if self.error is None else f"error {self.error:.3g}, "
        if self.false_share is not None:
            error = f"missed share {self.error:.3g}, false share {self.false_share:.3g}, "
        return f"{error}mean size {self.mean_size:.2f}, {self.empty_share:.1%} empty"


def print_outcomes(model: SetValuedClassifier, file: ScoreFile, counted: Tensor | None) -> None:
    """`counted` are the labels as the fit took them. The scaling is not fitted again for the other bounds."""
    rule, scale = model.rule, model.scaling.ready()
    scaled = replace(file, scores=scale.scores(file.scores, rule.fit_spec.layout))
    with warnings.catch_warnings(action="ignore"):  # The fit has given those that concern it.
        own = _outcome(rule, scaled, counted)
        lines = {"on these rows": own} | dict(_other_bounds(rule, scaled, counted))
    for title, outcome in lines.items():
        print(f"  {f'{title}:':{1 + max(map(len, lines))}} {outcome}")
    arguments = rule.arguments
    can_fill = (
        arguments.get("min_size") == 0 and arguments.get("size", 1) >= 1 and not arguments.get("unfamiliar_share")
    )
    if own.empty_share >= MANY_EMPTY and can_fill and not file.multilabel:  # There, no label may be right.
        notice(f"{own.empty_share:.0%} of the sets are empty; with --min-size 1, each has at least its best label.")


def _outcome_of_labels(rule: Rule, file: ScoreFile) -> Outcome:
    sets = rule(file.scores, strata=file.strata if rule.fit_spec.strata else None)
    if result := measured(rule, sets, file):
        return Outcome(result.error, result.mean_size, result.empty_share, false_share=result.false_share)
    sizes = true_counts(sets).numpy()
    return Outcome(None, float(sizes.mean()), float(np.mean(sizes == 0)))


def _other_bounds(rule: Rule, file: ScoreFile, counted: Tensor | None) -> Iterator[tuple[str, Any]]:
    for name in rule.arguments.keys() & BOUNDS:
        bound = rule.arguments[name]
        for value in sorted({bound // 2 if name == "k" else bound / 2, 2 * bound} - {bound}):
            title = f"with {flag_for(name)} {value:g}"
            try:
                other = SetValuedClassifier(nn.Identity(), type(rule)(**rule.arguments | {name: value}))
                other.metadata = {"class_names": file.class_names}
                other.calibrate(batches_of(replace(file, labels=counted), rule), progress=False)
                yield title, _outcome(other.rule, file, counted)
            except InfeasibleError:
                yield title, "out of reach on these rows"
            except ValueError:  # No rule has such a bound, as with an error of 1 or more.
                continue


def _outcome(rule: Rule, file: ScoreFile, counted: Tensor | None) -> Outcome:
    """With --unit example, every example weighs the same in the error, as it does in the bound."""
    if file.multilabel:
        return _outcome_of_labels(rule, file)
    labels = np.full(len(file.scores), IGNORE_INDEX) if file.labels is None else file.labels.numpy()
    sizes, hits = np.empty(len(labels), int), np.empty(len(labels), bool)
    for index in block_indices(file.scores):
        strata = file.strata[index] if rule.fit_spec.strata and file.strata is not None else None
        sets = rule(file.scores[index], strata=strata).numpy()
        sizes[index] = np.count_nonzero(sets, axis=1)
        hits[index] = sets[np.arange(len(sets)), labels[index].clip(0)] & (labels[index] >= 0)
    is_over_answers = bool(rule.fit_spec.loss and rule.fit_spec.loss.is_over_answers)
    is_labelled = (labels != IGNORE_INDEX) & ((sizes == 1) | (not is_over_answers))
    by_row = _weights(rule, file, labels) * (True if counted is None else counted.numpy() != IGNORE_INDEX)
    weights = by_row[is_labelled]
    if rule.fit_spec.layout.unit == "example" and file.groups is not None:
        _, example, counts = np.unique(file.groups[is_labelled], return_inverse=True, return_counts=True)
        weights = 1 / counts[example]
    error = float(np.average(~hits[is_labelled], weights=weights)) if is_labelled.any() else None
    mean_size, empty_share = (float(np.average(each, weights=by_row)) for each in (sizes, sizes == 0))
    return Outcome(error, mean_size, empty_share, is_over_answers)


def _weights(rule: Rule, file: ScoreFile, labels: np.ndarray) -> np.ndarray:
    """What the fit gave each row."""
    by_row = np.ones(len(labels)) if file.weights is None else np.nan_to_num(file.weights.numpy())
    by_class = rule.fit_spec.partition.weights(file.scores.shape[1])
    return by_row if by_class is None else by_row * by_class[labels.clip(0)]
