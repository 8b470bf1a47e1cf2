"""What a user may want. Each need names the rules that could serve it, and the error by which they are compared."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.rules.average import AverageSize
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.comparison import ComparisonRow
from setvalued_torch.study.data import LEVELS, Measurement, StudyData
from setvalued_torch.study.rule_flags import fit_messages

_GUARANTEED = (sweeps.CAPPED_ERROR, "RAPS", "APS", candidates.VECTOR_SCALED)


class Loss(NamedTuple):
    name: str
    of: Callable[[Measurement], np.ndarray]
    """Lower is better. It is computed from `Chance.means`, and so has a value for each draw."""


class Need(NamedTuple):
    want: str
    simplest: str
    rivals: Sequence[str]
    """From simple to elaborate. Each must beat the best rule before it beyond chance."""
    loss: Loss
    too_few: str = ""
    """Why the rows cannot support any rule for this need, if so."""
    needs_rival: bool = False
    """Whether only the rivals promise what is wanted, so that the simplest rule is no answer."""


def needs(data: StudyData, row_of: dict[str, ComparisonRow]) -> list[Need]:
    """One need for each line of advice, in order."""
    error, size = f"at most {data.error:g}", f"Mean size at most {data.size:g}"
    best_label, fitting = row_of[candidates.BEST_LABEL], data.fitting
    # A threshold spends all the error that it may, on empty sets if need be. Nobody wants that of a good classifier.
    plain = best_label.rule if best_label.error_high <= data.error else sweeps.AVERAGE_ERROR
    useful = [row.rule for row in row_of.values() if row.error <= best_label.error and not row.note]
    guaranteed = [rule for rule in _GUARANTEED if rule in useful]
    smaller = [rule for rule in guaranteed if row_of[rule].mean_size < row_of[plain].mean_size]
    too_few = "" if plain == best_label.rule else _too_few(data.rows_needed, len(fitting), "rows")
    plain_size = sweeps.TOP_K if data.size >= 1 else sweeps.AVERAGE_SIZE
    by_size = [rule for rule in (sweeps.AVERAGE_SIZE, sweeps.HYBRID_SIZE) if rule != plain_size]

    def in_each(place: str, keys: np.ndarray, rivals: list[str], too_few: str) -> Need:
        loss = Loss("Mean excess over the bound", partial(_mean_excess, data, keys))
        return Need(f"Error {error} {place}", plain, rivals, loss, too_few, needs_rival=True)

    overall = Loss("Error", lambda sets: data.chance.means(sets.misses))
    at_equal_size = Loss("Error beyond that of one threshold with sets as large", partial(_beyond_threshold, data))
    on_hard_rows = Loss(
        "Error on the hardest tenth", lambda sets: data.chance.means_by(data.is_hard, sets.misses)[:, 1]
    )
    per_class = [row.rule for row in row_of.values() if row.goal == candidates.CLASS_ERROR]
    for_levels = LEVELS * data.rows_needed + LEVELS - 1  # The edges between levels use a row each.
    listed = [
        Need(f"Mean error {error}, with the smallest sets", plain, smaller, at_equal_size, too_few),
        Need("The same, with the fewest misses on hard examples", plain, guaranteed, on_hard_rows, too_few),
        in_each(
            "in every class", data.labels, per_class, _mostly_short(data, fitting.labels, data.n_classes, "classes")
        ),
        Need(f"{size}, with the least error", plain_size, by_size, overall),
        in_each(
            f"at each of {LEVELS} levels of difficulty",
            data.levels,
            [candidates.PER_DIFFICULTY],
            _too_few(for_levels, len(fitting), "rows"),
        ),
    ]
    if data.strata is not None and fitting.strata is not None and fitting.n_strata:
        short = _mostly_short(data, fitting.strata, fitting.n_strata, "strata")
        listed.append(in_each("in every stratum", data.strata, [candidates.PER_STRATUM], short))
    if fitting.n_groups:  # No other rule makes a promise about groups, so this one has no rivals.
        want = f"Mean error {error} over groups, whose rows depend on one another"
        listed.append(
            Need(want, candidates.OVER_GROUPS, [], overall, _too_few(data.rows_needed, fitting.n_groups, "groups"))
        )
    if fitting.class_counts is not None:
        rare = "with rare classes counting as much as common ones"
        loss = Loss("Mean error of a class", partial(_mean_class_error, data))
        listed += [
            Need(f"Mean error {error}, {rare}", plain, [candidates.COUNTED_ERROR], loss, too_few),
            Need(f"{size}, {rare}", plain_size, [*by_size, candidates.COUNTED_SIZE], loss),
        ]
    return listed


def _beyond_threshold(data: StudyData, sets: Measurement) -> np.ndarray:
    """More error always buys smaller sets, so a rule is judged against one threshold that gives out as many labels."""
    rule = AverageSize(float(sets.sizes.mean()), from_logits=data.from_logits)
    with fit_messages():  # The table warns of ties. A size is fitted without labels, so it may use the measured rows.
        thresholds = {split: rule.fit(split.measuring.scores).threshold for split in data.splits}
    misses = data.stacked(lambda split: split.raw.misses(split.raw.threshold_sizes([thresholds[split]]))[:, 0])
    return data.chance.means(sets.misses) - data.chance.means(misses)


def _mean_excess(data: StudyData, keys: np.ndarray, sets: Measurement) -> np.ndarray:
    """Unlike the worst key's error, this does not hang on a few rows."""
    return np.nanmean((data.chance.means_by(keys, sets.misses) - data.error).clip(min=0), axis=1)


def _mean_class_error(data: StudyData, sets: Measurement) -> np.ndarray:
    return np.nanmean(data.chance.means_by(data.labels, sets.misses), axis=1)


def _too_few(needed: int, present: int, kind: str) -> str:
    return f"The bound needs {needed:,} {kind} to fit on; there are {present:,}." if present < needed else ""


def _mostly_short(data: StudyData, keys: Tensor, count: int, kind: str) -> str:
    if 2 * (short := int((keys.bincount(minlength=count) < data.rows_needed).sum())) <= count:
        return ""
    return (
        f"{short:,} of {count:,} {kind} have fewer than the {data.rows_needed:,} rows that each needs to fit on. "
        "Label more rows, or allow more error."
    )
