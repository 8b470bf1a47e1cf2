"""What `fit` and `evaluate` measure and print where a row has several true labels."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from setvalued_torch.cli.assessment import judged_sets
from setvalued_torch.cli.assessment_report import FORMAT_VERSION, verdict_entry
from setvalued_torch.cli.messages import counted
from setvalued_torch.cli.saved_calibration import SavedCalibration
from setvalued_torch.cli.score_checks import require_groups, stratum_names
from setvalued_torch.errors import printable
from setvalued_torch.evaluation.evaluation import evaluate
from setvalued_torch.evaluation.multilabel import MultilabelEvaluation
from setvalued_torch.evaluation.verdict import Verdict
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.kernels.blocks import true_counts
from setvalued_torch.rules.partitions import members_of
from setvalued_torch.rules.rule import Rule
from setvalued_torch.study.rule_flags import flags_of


def measured(rule: Rule, sets: Tensor, file: ScoreFile) -> MultilabelEvaluation | None:
    """None without labels. With --unit example, the shares are those of whole groups, which may span strata."""
    if (labels := file.labels) is None or (labels == IGNORE_INDEX).all():
        return None
    if rule.fit_spec.layout.unit == "example":
        names, groups = np.unique(require_groups(file), return_inverse=True)
        members = members_of(groups, len(names))
        sets = pad_sequence([sets[rows] for rows in members], batch_first=True)
        labels = pad_sequence([labels[rows] for rows in members], batch_first=True, padding_value=IGNORE_INDEX)
        return evaluate(sets, labels, multilabel=True, unit="example").with_names(file.class_names)
    strata = None if file.strata is None else np.array(stratum_names(file))[file.strata.numpy()]
    return evaluate(sets, labels, multilabel=True, strata=strata).with_names(file.class_names)


def report(
    calibration: SavedCalibration, file: ScoreFile, stratum: str | None, calibration_rows: int | None, as_json: bool
) -> tuple[str, Verdict | None]:
    rule = calibration.model.rule
    sets, _, verdict = judged_sets(calibration, file, stratum, calibration_rows)
    names = file.class_names or index_strings(file.scores.shape[1])
    result = measured(rule, sets, file)
    group_names = calibration.stratum_names or names
    # A verdict calls a group by its number.
    judged = {group_names[int(str(each.group).split()[-1])]: each for each in verdict.groups} if verdict else {}
    if as_json:
        document = {"format_version": FORMAT_VERSION, "rule": flags_of(rule), "rows": len(sets)}
        outcomes = {rule.fit_spec.partition.name: {name: each.outcome for name, each in judged.items()}}
        figures = _figures(result, sets, names, outcomes)
        return json.dumps(document | figures | {"verdict": verdict_entry(verdict)}, indent=2, allow_nan=False), verdict
    heading = f"{calibration.path} ({flags_of(rule)}) on {counted(len(sets), 'row')} of {file.path}"
    body = repr(result) if result else f"mean size  {true_counts(sets).double().mean():.2f}"
    return "\n".join([printable(heading), body, "", *map(printable, _conclusion(verdict, judged))]), verdict


def _figures(
    result: MultilabelEvaluation | None, sets: Tensor, names: list[str], outcomes: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    def entries(kind: str, names: Any, *columns: Any) -> list[dict[str, Any]]:
        rows = zip(names, *(column.tolist() for column in columns), strict=True) if names else ()
        return [
            {"name": name, "rows": count, "error": _or_null(error), "false_share": _or_null(false)}
            | {"outcome": outcomes.get(kind, {}).get(name)}
            for name, count, error, false in rows
        ]

    sizes = true_counts(sets).double()
    of_sets = {"mean_size": float(sizes.mean()), "empty_share": float((sizes == 0).double().mean())}
    if result is None:
        return (
            dict.fromkeys(("error", "false_share", "pooled_false_share")) | of_sets | {"by_class": [], "by_stratum": []}
        )
    by_stratum = result.stratum_count, result.stratum_error, result.stratum_false_share
    return {
        **{key: _or_null(getattr(result, key)) for key in ("error", "false_share", "pooled_false_share", *of_sets)},
        "by_class": entries("class", names, result.class_count, result.class_error, result.class_false_share),
        "by_stratum": entries("stratum", result.stratum_names, *by_stratum),
    }


def _or_null(value: float) -> float | None:
    return None if math.isnan(value) else value


def _conclusion(verdict: Verdict | None, judged: dict[str, Verdict]) -> Iterator[str]:
    if verdict is None:
        yield "This rule bounds neither error nor size, so there is no verdict."
        return
    name = next(iter(judged), None)
    yield repr(verdict).replace(f" in {verdict.groups[0].group},", f" in {name},") if name else repr(verdict)
