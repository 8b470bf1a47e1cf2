"""Which rule to take for each need: the simplest, unless another does better beyond chance."""

import math
from typing import NamedTuple

from setvalued_torch.rules.selective import SelectiveError
from setvalued_torch.study.candidates import BEST_LABEL
from setvalued_torch.study.comparison import ComparisonRow
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.experiments import answers
from setvalued_torch.study.needs import Need, needs
from setvalued_torch.study.rule_flags import flags_of


class Advice(NamedTuple):
    """`rule` and `fit_flags` are None where the rows are too few, or where no rule for this need helped."""

    want: str
    rule: str | None
    fit_flags: str | None
    reason: str


def advise(data: StudyData, table: list[ComparisonRow]) -> list[Advice]:
    row_of = {row.rule: row for row in table}
    return [*(_advice_for(need, data, row_of) for need in needs(data, row_of)), _on_referring(data)]


def _on_referring(data: StudyData) -> Advice:
    """Only one rule promises this, so there is nothing to compare."""
    want = f"One label or none, with error at most {data.error:g} among the answers"
    if data.fitting.n_groups:
        return Advice(want, None, None, "The rule for this needs independent rows, and these come in groups.")
    point, warnings = answers.selective(data, data.error)
    if 2 * len(warnings) >= len(data.splits):  # Each fit that answers nothing warns, and says what would help.
        return Advice(want, None, None, warnings[0])
    flags = flags_of(SelectiveError(data.error, seed=data.seed))
    reason = f"It answers {point.answered_share:.1%} of the rows, with error {point.answered_error:.4f} among them."
    return Advice(want, answers.SELECTIVE, flags, reason)


def _advice_for(need: Need, data: StudyData, row_of: dict[str, ComparisonRow]) -> Advice:
    if need.too_few:
        return Advice(need.want, None, None, need.too_few)
    simplest, rivals = row_of[need.simplest], [row_of[rule] for rule in need.rivals]
    if not rivals:
        return Advice(need.want, simplest.rule, simplest.fit_flags, _described(simplest))

    loss = {row.rule: need.loss.of(data.measurements[row.fit_flags]) for row in (simplest, *rivals)}
    best = simplest
    for rival in rivals:
        if data.chance.signs(loss[best.rule] - loss[rival.rule], tries=len(rivals)) > 0:
            best = rival

    def against(row: ComparisonRow, other: ComparisonRow) -> str:
        return (
            f"{need.loss.name}: {loss[row.rule][0]:z.4f}, against {loss[other.rule][0]:z.4f} for {other.rule} "
            f"at a mean size of {other.mean_size:,.2f}."
        )

    if best is not simplest:
        return Advice(need.want, best.rule, best.fit_flags, f"{_described(best)} {against(best, simplest)}")
    if need.needs_rival:
        no_help = f"The rule that promises this ({rivals[0].fit_flags}) did not help beyond chance."
        return Advice(need.want, None, None, f"{no_help} {against(rivals[0], simplest)}")
    return Advice(need.want, best.rule, best.fit_flags, f"{_described(best)} No other rule did better beyond chance.")


def _described(row: ComparisonRow) -> str:
    spread = "" if math.isnan(row.error_std) else f" (± {row.error_std:.4f} from split to split)"
    sentences = [f"Error {row.error:.4f}{spread} at a mean size of {row.mean_size:,.2f}."]
    if row.rule == BEST_LABEL:
        sentences.append("The best label alone already meets the bound.")
    if row.empty_share >= 0.01:
        sentences.append(f"{row.empty_share:.1%} of its sets are empty; --min-size 1 prevents that.")
    return " ".join([*sentences, row.note]).rstrip()
