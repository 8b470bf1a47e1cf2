"""Which rule to take, for each thing that a user may want, by this run's numbers."""

from typing import NamedTuple

from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.study import sweeps
from setvalued_torch.study.comparison import CLASS_ERROR, GUARANTEED, Compared
from setvalued_torch.study.trial import Trial

_CLEARLY_SMALLER = 0.95


class Advice(NamedTuple):
    """`rule` and `fit_flags` are None where the rows are too few to support any rule."""

    want: str
    rule: str | None
    fit_flags: str | None
    reason: str


def advise(trial: Trial, table: list[Compared]) -> list[Advice]:
    needed = Guarantee("marginal", trial.error, delta=0.05).rows_needed()
    return [*_for_mean_error(trial, table, needed), _for_each_class(trial, table, needed), _for_size(trial, table)]


def _for_mean_error(trial: Trial, table: list[Compared], needed: int) -> list[Advice]:
    want = f"Mean error at most {trial.error:g}"
    if len(trial.fitting) < needed:
        return [Advice(want, None, None, f"The bound needs {needed:,} rows to fit on; there are {len(trial.fitting)}.")]
    guaranteed = [row for row in table if row.rule in GUARANTEED and not row.note]
    smallest = min(guaranteed, key=lambda row: row.mean_size)
    evenest = min(guaranteed, key=lambda row: (row.hardest_tenth_error, row.mean_size))
    empty = f" {smallest.empty_share:.1%} of its sets are empty; --min-size 1 prevents that."
    hard = f"Error {evenest.hardest_tenth_error:.3f} on the hardest tenth"
    if evenest is not smallest:
        hard += f", against {smallest.hardest_tenth_error:.3f} for {smallest.rule}"
    return [
        _take(smallest, f"{want}, with the smallest sets", _reached(smallest) + empty * (smallest.empty_share >= 0.01)),
        _take(evenest, "The same, with the fewest misses on hard examples", f"{_reached(evenest)} {hard}."),
    ]


def _for_each_class(trial: Trial, table: list[Compared], needed: int) -> Advice:
    want = f"Error at most {trial.error:g} in every class"
    short = int((trial.fitting.labels.bincount(minlength=trial.n_classes) < needed).sum())
    shortage = f"{short:,} of {trial.n_classes:,} classes have fewer than the {needed:,} rows that each needs to fit on"
    if 2 * short > trial.n_classes:
        return Advice(want, None, None, f"{shortage}. Label more rows, or allow more error.")
    best = min((row for row in table if row.goal == CLASS_ERROR), key=lambda row: row.mean_size)
    return _take(best, want, _reached(best) + f" {shortage}, and are in every set." * (short > 0))


def _for_size(trial: Trial, table: list[Compared]) -> Advice:
    row_of = {row.rule: row for row in table}
    top_k = row_of[sweeps.TOP_K]
    best = min(row_of[sweeps.AVERAGE_SIZE], row_of[sweeps.HYBRID_SIZE], key=lambda row: row.error)
    other, is_draw = top_k, top_k.error == best.error
    is_top_k_better = top_k.error < best.error or (is_draw and best.mean_size > _CLEARLY_SMALLER * top_k.mean_size)
    if trial.size >= 1 and is_top_k_better:
        best, other = top_k, best
    reason = f"{_reached(best)} With {other.rule}, {other.error:.4f} at {other.mean_size:,.2f}."
    if is_draw:
        why = "needs no fit, and bounds every set" if best is top_k else "gives smaller sets"
        reason += f" The errors are equal on these rows, and {best.rule} {why}."
    return _take(best, f"Mean size at most {trial.size:g}, with the least error", reason)


def _take(row: Compared, want: str, reason: str) -> Advice:
    return Advice(want, row.rule, row.fit_flags, reason)


def _reached(row: Compared) -> str:
    return f"Error {row.error:.4f} at a mean size of {row.mean_size:,.2f}."
