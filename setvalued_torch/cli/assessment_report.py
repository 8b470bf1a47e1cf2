"""An assessment as text for people, or as JSON for programs."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from setvalued_torch.cli.assessment import Assessment, GroupFigures
from setvalued_torch.cli.messages import counted
from setvalued_torch.errors import printable
from setvalued_torch.evaluation.outcomes import wilson_interval
from setvalued_torch.evaluation.verdict import Verdict

FORMAT_VERSION = 1
WORST_SHOWN = 5
_PLURALS = {"class": "classes", "stratum": "strata"}
_SEVERITY = {"broken": 0, "luck": 1, "within": 2, None: 2}


def as_json(found: Assessment) -> str:
    overall = found.overall
    document = {
        "format_version": FORMAT_VERSION,
        "rule": found.rule,
        "rows": overall.rows,
        "error": overall.error,
        "error_interval": overall.error_interval,
        "mean_size": overall.mean_size,
        "empty_share": found.empty_share,
        "answered_share": overall.answered_share,
        "answered_error": overall.answered_error,
        "verdict": verdict_entry(found.verdict),
        **{f"by_{kind}": [_as_entry(group) for group in groups] for kind, groups in found.groups.items()},
    }
    return json.dumps(document, indent=2, allow_nan=False)


def verdict_entry(verdict: Verdict | None) -> dict[str, object] | None:
    if verdict is None:
        return None
    keys = "outcome", "bounded", "bound", "value", "interval", "p_value", "rows", "calibration_rows", "assumed"
    interval = [end if math.isfinite(end) else None for end in verdict.interval]
    return {key: getattr(verdict, key) for key in keys} | {"interval": interval}


def _as_entry(group: GroupFigures) -> dict[str, object]:
    keys = "name", "rows", "error", "error_interval", "mean_size", "answered_share", "answered_error", "outcome"
    return {key: getattr(group, key) for key in keys}


def as_text(found: Assessment) -> str:
    if found.is_over_answers:  # An empty set is then no mistake, so every error shown is that among the answers.
        groups = {kind: list(map(_over_answers, each)) for kind, each in found.groups.items()}
        found = found._replace(overall=_over_answers(found.overall), groups=groups | {"size": []})
    paragraphs = [_summary(found), *_tables(found), _conclusion(found)]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs)


def _over_answers(group: GroupFigures) -> GroupFigures:
    error = group.answered_error
    return group._replace(error=error, error_interval=None if error is None else wilson_interval(error, group.answers))


def _summary(found: Assessment) -> Iterator[str]:
    overall, verdict = found.overall, None if found.is_over_answers else found.verdict
    examples = ""
    if verdict and verdict.rows != overall.rows:
        examples = f" (worth {verdict.rows:,})" if found.is_weighted else f" in {counted(verdict.rows, 'example')}"
    yield f"{found.calibration} ({found.rule}) on {counted(overall.rows, 'row')}{examples} of {found.scores}"
    if found.is_over_answers:
        answers = counted(round(overall.answers), "row")
        yield f"answered   {overall.answered_share:.4f}  ({answers}; errors are among these)"
    if overall.error_interval:
        low, high = overall.error_interval
        yield f"error      {overall.error:.4f}  (95 % interval {low:.4f} to {high:.4f})"
    if not found.is_over_answers:
        yield f"mean size  {overall.mean_size:<6.2f}  ({found.empty_share * 100:.1f} % of the sets are empty)"
        error = "" if overall.answered_error is None else f", with error {overall.answered_error:.4f} among them"
        yield f"one label  {overall.answered_share * 100:.1f} % of the sets{error}"


def _tables(found: Assessment) -> Iterator[list[str]]:
    for kind, plural in _PLURALS.items():
        if groups := sorted(found.groups[kind], key=_worst_first):
            heading = f"worst {WORST_SHOWN} of {len(groups):,} {plural}" if groups[WORST_SHOWN:] else kind
            yield _table(heading, groups[:WORST_SHOWN], found.is_over_answers)
    if len(levels := found.groups["difficulty"]) > 1:
        ends = {0: " (easiest)", len(levels) - 1: " (hardest)"}
        named = [level._replace(name=level.name + ends.get(place, "")) for place, level in enumerate(levels)]
        yield _table("difficulty", named, found.is_over_answers)
    if len(sizes := found.groups["size"]) > 1:
        yield _table("labels in the set", sizes, is_over_answers=False)


def _worst_first(group: GroupFigures) -> tuple[int, float, float]:
    """Sort by the low end of the error's interval. By the error itself, a class with one missed row would lead."""
    return _SEVERITY[group.outcome], -(group.error_interval or (0,))[0], -group.mean_size


def _table(heading: str, groups: Sequence[GroupFigures], is_over_answers: bool) -> list[str]:
    columns = {"rows": [f"{group.rows:,}" for group in groups]}
    if any(group.error is not None for group in groups):
        columns["error"] = ["-" if group.error is None else f"{group.error:.4f}" for group in groups]
    columns["answered" if is_over_answers else "mean size"] = [f"{group.mean_size:.2f}" for group in groups]
    if any(group.outcome for group in groups):
        columns["verdict"] = [group.outcome or "-" for group in groups]
    names = [heading, *(printable(group.name) for group in groups)]
    width, lines = max(24, *map(len, names)), zip(*([title, *cells] for title, cells in columns.items()), strict=True)
    return [
        name.ljust(width) + "".join(f"{cell:>11}" for cell in cells) for name, cells in zip(names, lines, strict=True)
    ]


def _conclusion(found: Assessment) -> Iterator[str]:
    if found.verdict is None:
        yield "This rule bounds neither error nor size, so there is no verdict."
        return
    yield from found.verdict.assumed
    verdict = replace(found.verdict, groups=(), assumed=())
    above = [(kind, each) for kind, groups in found.groups.items() for each in groups if _SEVERITY[each.outcome] < 2]
    if not above:
        yield repr(verdict)
        return
    kind, worst = min(above, key=lambda pair: _worst_first(pair[1]))
    name = f"{'level' if kind == 'difficulty' else kind} {worst.name}"
    assert worst.verdict is not None
    value = worst.verdict.value
    if verdict.value > verdict.bound or worst.outcome != verdict.outcome:
        yield f"{verdict!r} The worst is {name}, with {verdict.bounded} {value:.4g}."
    else:  # The mean over all rows is within the bound, and would seem to contradict the verdict.
        yield f"{replace(verdict, value=value)!r} That is in {name}; over all rows it is {verdict.value:.4g}."
