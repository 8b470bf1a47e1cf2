"""Fit a rule to a score file, so that the calibration remembers its classes, its strata and its network."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

import setvalued_torch as sv
from setvalued_torch.cli.messages import notice
from setvalued_torch.cli.score_checks import (
    has_grouped_rows,
    labels_checked,
    require_groups,
    require_strata,
    stratum_names,
)
from setvalued_torch.errors import GuaranteeWarning, warn
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.arrays import example_rows
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.spelling import listed, parse_whole_number
from setvalued_torch.rules.combinations import KEYWORDS, rule_class
from setvalued_torch.study.rule_flags import RULE_CLASSES
from setvalued_torch.wrapper.weights_check import note_origin


def fit_calibration(
    file: ScoreFile, rule_name: str, keywords: dict[str, Any], scaling: float | str, seed: int
) -> tuple[sv.SetValuedClassifier, ScoreFile]:
    """The fitted model, and the file with its strata numbered as that takes them.

    `keywords` are the rule's, as the flags gave them. `scaling` is a temperature, "fit" or "vector".
    """
    if "per_stratum" in keywords:
        file, count = _with_strata_for(file, keywords["per_stratum"])
        keywords = keywords | {"per_stratum": count}
    if "class_counts" in keywords:
        keywords = keywords | {"class_counts": _class_counts(file)}
    rule = rule_class(RULE_CLASSES[rule_name])(**keywords, from_logits=file.from_logits, multilabel=file.multilabel)
    if scaling == "vector":
        model = sv.SetValuedClassifier(nn.Identity(), rule, scaling=sv.VectorScaling())
    else:
        model = sv.SetValuedClassifier(nn.Identity(), rule, "fit" if isinstance(scaling, str) else scaling)
    if rule.needs_labels or isinstance(scaling, str):
        flag = "--scaling vector" if scaling == "vector" else "--temperature fit"
        file.require_labels("This rule" if rule.needs_labels else flag)

    _warn_of_groups(file, rule)
    model.metadata = {"class_names": file.class_names, "provenance": file.provenance, **file.metadata}
    if "per_stratum" in keywords and file.stratum_names:
        model.metadata["stratum_names"] = file.stratum_names
    with labels_checked():
        model.calibrate(
            batches_of(replace(file, labels=labels_of_fit(file, rule, scaling)), rule), seed=seed, progress=False
        )
    fingerprint = file.provenance.get("fingerprint")
    if isinstance(fingerprint, dict) and (rule.fit_spec.is_fitted or isinstance(scaling, str)):
        note_origin(model.scaling.fitted, fingerprint, rule.fitted.state)
    return model, file


def labels_of_fit(file: ScoreFile, rule: sv.Rule, scaling: float | str) -> Tensor | None:
    """A fit that needs no labels counts the rows that have none. Any class will do to make them count."""
    if rule.needs_labels or isinstance(scaling, str) or file.labels is None or file.is_blank is None:
        return file.labels
    return file.labels.masked_fill(file.is_blank, 0)


def describe_fit(model: sv.SetValuedClassifier) -> list[str]:
    """The threshold, any of the rule's keywords that a fit can tune, and the temperature, each as a phrase."""
    rule = model.rule
    tunable = {name.replace("_", "-"): value for name, value in rule.fitted.state.to_json().items() if name in KEYWORDS}
    temperature = None if model.temperature == 1 else model.temperature
    numbers = {"threshold": rule.threshold, **tunable, "temperature": temperature}
    phrases = [f"{name} {value:.6g}" for name, value in numbers.items() if isinstance(value, int | float)]
    if isinstance(rule.threshold, Tensor):
        groups = rule.fit_spec.partition
        # The line has just given the number of classes, which "each" then refers to.
        of_what = "" if groups.name == "class" else f" of {len(rule.threshold):,} {groups.plural}"
        phrases.insert(0, f"a threshold for each{of_what}")
    return phrases


def _with_strata_for(file: ScoreFile, count: int | None) -> tuple[ScoreFile, int]:
    """The file with its strata numbered for a fit, and how many there are.

    `count` is the number after --per-stratum. If the file's strata are numbers below it, they keep those numbers,
    and any that the file lacks gets a threshold too.
    """
    strata, names = require_strata(file, "--per-stratum"), stratum_names(file)
    numbers = [number for name in names if (number := parse_whole_number(name)) is not None]
    if count is not None and len(numbers) == len(names) and all(0 <= number < count for number in numbers):
        return replace(file, strata=torch.tensor(numbers)[strata], stratum_names=None), count
    if count not in (None, len(names)):
        raise ValueError(
            f"--per-stratum {count} does not suit the {len(names):,} strata of {file.path} ({listed(names)}); "
            "give --per-stratum with no number."
        )
    if file.stratum_names and any(0 <= number < len(names) for number in numbers):
        notice(f"in Python, this calibration takes the strata {listed(names)} as {listed(index_strings(len(names)))}.")
    return file, len(names)


def batches_of(file: ScoreFile, rule: sv.Rule) -> Iterable[Any]:
    columns = (file.scores, file.labels, file.strata) if rule.fit_spec.strata else (file.scores, file.labels)
    if file.weights is not None:
        rule.fit_spec.check_weights()
        return [{"scores": file.scores, "labels": file.labels, "sample_weight": file.weights}]
    if rule.fit_spec.layout.unit != "example":
        return [columns]
    return (
        [None if column is None else column[rows] for column in columns] for rows in example_rows(require_groups(file))
    )


def _class_counts(file: ScoreFile) -> Tensor:
    if file.class_counts is None:
        raise ValueError(
            f"{file.path} does not say how many training rows each class had; give --class-counts FILE, "
            "with a count on each line, or a class and its count."
        )
    return file.class_counts


def _warn_of_groups(file: ScoreFile, rule: sv.Rule) -> None:
    arguments = rule.arguments
    has_delta = "delta" in arguments and arguments.get("guarantee", "pac") == "pac"
    if has_delta and arguments.get("unit") is None and has_grouped_rows(file):
        promise = "--guarantee pac" if "guarantee" in arguments else "This rule"
        remedy = "Give --unit example, or else --unit row" if "unit" in arguments else "Fit on one row of each group"
        warn(
            f"{promise} counts every row as independent, but {file.path} puts its rows in groups. If those of "
            f"one group are alike, it fails more often than --delta. {remedy}.",
            GuaranteeWarning,
        )
