"""Fit the confidence above which a row is answered, within each group of rows."""

import math
from dataclasses import dataclass, replace

from setvalued_torch.errors import GuaranteeWarning, Message, escaped, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import GROUP, Columns, Sample, Summary
from setvalued_torch.fitting.state import AsNumber
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.kernels.arithmetic import at_label, widened
from setvalued_torch.kernels.gate import Gate, confidence_of, is_unsure
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_ranks
from setvalued_torch.rules.loss import Loss, answered_error_loss
from setvalued_torch.rules.partitions import Partition, members_of
from setvalued_torch.rules.sequential_tests import SurestFirst, error_within_reach, lowest_level, on_more_rows
from setvalued_torch.rules.spec import RuleSpec, RuleState, Target

_DEPENDENT_ROWS = (
    "SelectiveError counts every row as independent, and the pixels of an image or the tokens of a text are not, so "
    "its bound would fail far more often than $delta. Fit it on one row of each, with the others as ignore_index."
)


@dataclass(frozen=True)
class ErrorAmongAnswers(Target):
    """Its threshold is the level of a gate, and the sets before the gate hold the best label."""

    error: float
    delta: float
    seed: int
    needs_labels = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number("error", self.error, below=1)

    @property
    def needs_unseen_rows(self) -> bool:
        return True

    @property
    def loss(self) -> Loss:
        return answered_error_loss(self.error)

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        if first.has_several_rows_in_a_sample():
            warn(Message(_DEPENDENT_ROWS), GuaranteeWarning)
        return []

    def summary(self, spec: RuleSpec) -> Summary:
        def of_block(block: Block) -> Columns:
            scores, labels, from_logits = widened(block.scores), block.beside.labels, spec.layout.from_logits
            confidence, best = confidence_of(scores, from_logits), scores.amax(-1)
            is_wrong = at_label(scores, labels).squeeze(-1) < best
            if (may_tie := ~is_wrong & (confidence <= 0)).any():  # Of equal labels, only the first is the answer.
                is_wrong[may_tie] = label_ranks(scores[may_tie], labels[may_tie]) > 1
            group = spec.partition.key(block, from_logits)
            return {"confidence": confidence, "is_wrong": is_wrong, GROUP: group, "best": best}

        return Summary(("confidence", "is_wrong", GROUP), of_block, witness="best")

    def fit(self, sample: Sample, spec: RuleSpec) -> RuleState:
        columns = sample.columns()
        groups = members_of(columns[GROUP], spec.strata or 1)
        confidence, is_wrong = columns["confidence"], columns["is_wrong"]
        rankings = [SurestFirst.of(confidence[own], is_wrong[own], sample.classes, self.seed) for own in groups]
        levels, rows = (
            [lowest_level(each, self.error, self.delta) for each in rankings],
            [each.rows for each in rankings],
        )
        if silent := [group for group, level in enumerate(levels) if level == math.inf]:
            self._warn_of_no_answers(silent, rankings[silent[0]], spec.partition)
        fitted = replace(self, threshold=levels if spec.strata else levels[0], rows=rows if spec.strata else rows[0])
        return replace(spec.blank, target=fitted)

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe

    def gate(self, as_number: AsNumber) -> Gate:
        return Gate(is_unsure, as_number(self.threshold))

    def _warn_of_no_answers(self, silent: list[int], first: SurestFirst, partition: Partition) -> None:
        """Advise on the first group that has no answers."""
        titles = [escaped(partition.title(group)) for group in silent]
        where = f" in {len(silent)} of {partition.count(0)} strata ({listed(titles)})" if partition.plural else ""
        whose = f"The {first.rows:,} rows of stratum {titles[0]}" if partition.plural else f"These {first.rows:,} rows"
        sentences = [f"No input can be answered{where}. {whose} do not prove $error= with $delta=."]
        sentences.append(on_more_rows(first, self.error, self.delta))
        if reachable := error_within_reach(first, self.error, self.delta):
            sentences.append(f"The rows that you have would prove an $error of {reachable:g}.")
        warn(Message(" ".join(sentences), error=self.error, delta=self.delta), GuaranteeWarning)
