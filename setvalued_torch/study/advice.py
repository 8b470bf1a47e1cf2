"""Which rule to take, for each thing that a user may want, by this run's numbers."""

from typing import NamedTuple

from torch import Tensor

from setvalued_torch.rules.average import AverageError
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.comparison import ComparisonRow
from setvalued_torch.study.data import LEVELS, StudyData
from setvalued_torch.study.rule_flags import fit_messages

_CLEARLY_SMALLER = 0.95

Table = dict[str, ComparisonRow]


class Advice(NamedTuple):
    """`rule` and `fit_flags` are None where the rows are too few to support any rule."""

    want: str
    rule: str | None
    fit_flags: str | None
    reason: str


def advise(data: StudyData, table: list[ComparisonRow]) -> list[Advice]:
    row_of = {row.rule: row for row in table}
    advice = [
        *_for_mean_error(data, row_of),
        _for_each_class(data, row_of),
        _for_size(data, row_of),
        _for_each_level(data, row_of),
        _for_each_stratum(data, row_of),
        _for_groups(data, row_of),
        _for_rare_classes(row_of, sweeps.AVERAGE_ERROR, candidates.COUNTED_ERROR, f"Mean error at most {data.error:g}"),
        _for_rare_classes(row_of, sweeps.AVERAGE_SIZE, candidates.COUNTED_SIZE, f"Mean size at most {data.size:g}"),
    ]
    return [one for one in advice if one]


def _for_mean_error(data: StudyData, row_of: Table) -> list[Advice]:
    want = f"Mean error at most {data.error:g}"
    if len(data.fitting) < data.rows_needed:
        return [_too_few(want, data.rows_needed, len(data.fitting), "rows")]
    guaranteed = [row for row in row_of.values() if row.rule in candidates.GUARANTEED]
    if _beats_one_threshold(data, scaled := row_of[candidates.VECTOR_SCALED]):
        guaranteed.append(scaled)
    guaranteed = [row for row in guaranteed if not row.note] or [row_of[sweeps.AVERAGE_ERROR]]
    smallest = min(guaranteed, key=lambda row: row.mean_size)
    evenest = min(guaranteed, key=lambda row: (row.hardest_tenth_error, row.mean_size))
    hard = f"Error {evenest.hardest_tenth_error:.3f} on the hardest tenth"
    if evenest is not smallest:
        hard += f", against {smallest.hardest_tenth_error:.3f} for {smallest.rule}"
    return [
        _recommend(
            smallest, f"{want}, with the smallest sets", _error_and_size(smallest) + _note_on_empty_sets(smallest)
        ),
        _recommend(evenest, "The same, with the fewest misses on hard examples", f"{_error_and_size(evenest)} {hard}."),
    ]


def _beats_one_threshold(data: StudyData, row: ComparisonRow) -> bool:
    """Whether the row's sets are smaller than those of a plain threshold, by more than chance.

    More error always buys smaller sets, so the plain threshold may err as much as the top of the row's interval.
    """
    if not row.error_high < 1:
        return False
    half, plain = data.measuring, AverageError(row.error_high, guarantee="plugin", from_logits=data.from_logits)
    with fit_messages():
        labels_given = int(plain.fit(half.scores, half.labels)(half.scores).count_nonzero())
    return row.mean_size < labels_given / len(half)


def _for_rare_classes(row_of: Table, plain: str, counted: str, bound: str) -> Advice | None:
    if counted not in row_of:
        return None
    best, other = sorted((row_of[plain], row_of[counted]), key=lambda row: (row.mean_class_error, row.mean_size))
    reason = (
        f"{_error_and_size(best)} The mean over classes is {best.mean_class_error:.4f}, against "
        f"{other.mean_class_error:.4f} for {other.rule} at {other.mean_size:,.2f}."
    )
    return _recommend(best, f"{bound}, with rare classes counting as much as common ones", reason)


def _for_groups(data: StudyData, row_of: Table) -> Advice | None:
    if (groups := data.fitting.n_groups) is None:
        return None
    want = f"Mean error at most {data.error:g} over groups, whose rows depend on one another"
    if groups < data.rows_needed:
        return _too_few(want, data.rows_needed, groups, "groups")
    row = row_of[candidates.OVER_GROUPS]
    over_groups = f"The mean over groups is {row.mean_group_error:.4f}. Other guarantees take rows to be independent."
    return _recommend(row, want, f"{_error_and_size(row)} {over_groups}")


def _for_each_level(data: StudyData, row_of: Table) -> Advice:
    want = f"Error at most {data.error:g} at each of {LEVELS} levels of difficulty"
    in_all = LEVELS * data.rows_needed + LEVELS - 1  # The edges between levels use a row each.
    if len(data.fitting) < in_all:
        return _too_few(want, in_all, len(data.fitting), "rows")
    row, plain = row_of[candidates.PER_DIFFICULTY], row_of[sweeps.AVERAGE_ERROR]
    worst = _worst("level", row.worst_level_error, plain.worst_level_error)
    return _recommend(row, want, f"{_error_and_size(row)} {worst}{_note_on_empty_sets(row)} {row.note}".rstrip())


def _for_each_stratum(data: StudyData, row_of: Table) -> Advice | None:
    if data.fitting.strata is None or data.fitting.n_strata is None:
        return None
    row, plain = row_of[candidates.PER_STRATUM], row_of[sweeps.AVERAGE_ERROR]
    worst = _worst("stratum", row.worst_stratum_error, plain.worst_stratum_error)
    advice = _recommend(row, f"Error at most {data.error:g} in every stratum", f"{_error_and_size(row)} {worst}")
    rows = data.fitting.strata.bincount(minlength=data.fitting.n_strata)
    return _checked_for_small_groups(advice, rows, data.rows_needed, "strata", "get every label")


def _for_each_class(data: StudyData, row_of: Table) -> Advice:
    best = min((row for row in row_of.values() if row.goal == candidates.CLASS_ERROR), key=lambda row: row.mean_size)
    advice = _recommend(best, f"Error at most {data.error:g} in every class", _error_and_size(best))
    rows = data.fitting.labels.bincount(minlength=data.n_classes)
    return _checked_for_small_groups(advice, rows, data.rows_needed, "classes", "are in every set")


def _for_size(data: StudyData, row_of: Table) -> Advice:
    top_k = row_of[sweeps.TOP_K]
    best = min(row_of[sweeps.AVERAGE_SIZE], row_of[sweeps.HYBRID_SIZE], key=lambda row: row.error)
    other, is_draw = top_k, top_k.error == best.error
    is_top_k_better = top_k.error < best.error or (is_draw and best.mean_size > _CLEARLY_SMALLER * top_k.mean_size)
    if data.size >= 1 and is_top_k_better:
        best, other = top_k, best
    reason = f"{_error_and_size(best)} With {other.rule}, {other.error:.4f} at {other.mean_size:,.2f}."
    if is_draw:
        why = "needs no fit, and bounds every set" if best is top_k else "gives smaller sets"
        reason += f" The errors are equal on these rows, and {best.rule} {why}."
    return _recommend(best, f"Mean size at most {data.size:g}, with the least error", reason)


def _checked_for_small_groups(advice: Advice, rows: Tensor, needed: int, kind: str, fate: str) -> Advice:
    short = int((rows < needed).sum())
    shortage = f"{short:,} of {len(rows):,} {kind} have fewer than the {needed:,} rows that each needs to fit on"
    if 2 * short > len(rows):
        return Advice(advice.want, None, None, f"{shortage}. Label more rows, or allow more error.")
    return advice._replace(reason=f"{advice.reason} {shortage}, and {fate}.") if short else advice


def _too_few(want: str, needed: int, present: int, kind: str) -> Advice:
    return Advice(want, None, None, f"The bound needs {needed:,} {kind} to fit on; there are {present:,}.")


def _worst(kind: str, error: float, plain_error: float) -> str:
    return f"The worst {kind} has {error:.3f}, against {plain_error:.3f} with one threshold for all."


def _note_on_empty_sets(row: ComparisonRow) -> str:
    return f" {row.empty_share:.1%} of its sets are empty; --min-size 1 prevents that." * (row.empty_share >= 0.01)


def _recommend(row: ComparisonRow, want: str, reason: str) -> Advice:
    return Advice(want, row.rule, row.fit_flags, reason)


def _error_and_size(row: ComparisonRow) -> str:
    return f"Error {row.error:.4f} at a mean size of {row.mean_size:,.2f}."
