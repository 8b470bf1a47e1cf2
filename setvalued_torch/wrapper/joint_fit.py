"""Fit a scaling and a rule from the same pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Columns, Sample, Summary
from setvalued_torch.fitting.state import eager_number
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.rules.spec import RuleSpec, RuleState
from setvalued_torch.scaling.scaling import Scale, ScalingSpec, ScalingState


@dataclass(frozen=True)
class JointFit:
    """A `Solver` whose result is the state of the scaling and the state of the rule."""

    rule: RuleSpec
    scaling: ScalingSpec
    fixed: ScalingState | None
    """The scaling's state, unless it is to be fitted."""
    seed: int

    @property
    def layout(self) -> InputLayout:
        return self.rule.layout

    @property
    def needs_labels(self) -> bool:
        return self.fixed is None or self.rule.needs_labels

    @property
    def summary(self) -> Summary | None:
        """Rows shrink to the rule's columns at once, unless the scaling is still to be found."""
        if self.fixed is None or self.rule.summary is None:
            return None
        return self.rule.summary._replace(of_block=self._scaled_for_rule(self._scale(self.fixed)))

    @property
    def calls_user(self) -> bool:
        return self.rule.calls_user

    @property
    def strata(self) -> int | None:
        return self.rule.strata

    def with_names(self, names: Names) -> Self:
        return replace(self, rule=self.rule.with_names(names))

    def check(self, batch: Batch) -> None:
        self.rule.check(batch)

    def watches(self, first: Batch) -> list[Watch]:
        return self.rule.watches(first)

    def solve(self, sample: Sample) -> tuple[ScalingState, RuleState]:
        if (scaling := self.fixed) is None:
            for_scaling, sample = self._shares(sample)
            scaling = replace(self.scaling, layout=self.layout).solve(for_scaling)
        scale = self._scale(scaling)
        rule = self.rule.solve(sample if self.summary else sample.map(self._scaled_for_rule(scale)))
        return scaling, self.rule.under(scale, rule)

    def _shares(self, sample: Sample) -> tuple[Sample, Sample]:
        """The rows for the scaling, and those for the rule."""
        if not self.rule.target.needs_unseen_rows:
            return sample, sample
        halves = sample.split(0.5, self.seed)
        if halves[0].count == 0:
            unit = self.layout.unit or "row"
            raise ValueError(f"One {unit} cannot fit both a temperature and a threshold; give more {unit}s.")
        return halves

    def _scale(self, scaling: ScalingState) -> Scale:
        scale = self.scaling.ready(scaling, eager_number)
        assert scale is not None
        return scale

    def _scaled_for_rule(self, scale: Scale) -> Callable[[Block], Any]:
        """A function from a block of raw rows to what the rule keeps of them once they are scaled."""
        of_block = replace(self.layout, dim=-1)

        def kept(block: Block) -> Block | Columns:
            scaled = block._replace(scores=scale.scores(block.scores, of_block))
            return self.rule.summary.of_block(scaled) if self.rule.summary else scaled

        return kept
