"""Fit a scaling and a rule from the same pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State, eager_number
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import Error
from setvalued_torch.scaling.scaling import Scale, ScalingSpec


@dataclass(frozen=True)
class JointFit:
    """A `Solver`, whose state has the rule's under "rule" and the scaling's under "scaling"."""

    rule: RuleSpec
    scaling: ScalingSpec
    fixed: State | None
    """The scaling's state, unless it is to be fitted."""
    seed: int

    @property
    def layout(self) -> InputLayout:
        return self.rule.layout

    @property
    def needs_labels(self) -> bool:
        return self.fixed is None or self.rule.needs_labels

    @property
    def summarise(self) -> Callable[[Block], Columns] | None:
        """Rows shrink to the rule's summaries at once, unless the scaling is still to be found."""
        return None if self.fixed is None or self.rule.summarise is None else self._kept_under(self.fixed)

    @property
    def calls_user(self) -> bool:
        return self.rule.calls_user

    def check(self, batch: Batch) -> None:
        self.rule.check(batch)

    def watches(self, first: Batch) -> list[Watch]:
        return self.rule.watches(first)

    def solve(self, sample: Sample) -> State:
        if (scaling := self.fixed) is None:
            for_scaling, sample = self._shares(sample)
            scaling = replace(self.scaling, layout=self.layout).solve(for_scaling)
        rule = self.rule.solve(sample if self.summarise else sample.map(self._kept_under(scaling)))
        scale = self._scale(scaling)
        applied = {"temperature": scale.temperature} | ({} if scale.vectors is None else {"scale": scale.mark})
        return {"rule": rule | applied if self.rule.is_fitted else rule, "scaling": scaling}

    def _shares(self, sample: Sample) -> tuple[Sample, Sample]:
        """The rows for the scaling and for the rule. A guarantee needs rows that the scaling has not seen."""
        if not isinstance(self.rule.target, Error) or self.rule.target.guarantee == "plugin":
            return sample, sample
        halves = sample.split(0.5, self.seed)
        if halves[0].count == 0:
            unit = self.layout.unit or "row"
            raise ValueError(f"One {unit} cannot fit both a temperature and a threshold; give more {unit}s.")
        return halves

    def _scale(self, scaling: State) -> Scale:
        scale = self.scaling.ready(scaling, eager_number)
        assert scale is not None
        return scale

    def _kept_under(self, scaling: State) -> Callable[[Block], Columns]:
        """A function from a block of raw rows to what the rule keeps of them once they are scaled."""
        scale, summarise = self._scale(scaling), self.rule.summarise

        def kept(block: Block) -> Columns:
            scaled = block._replace(scores=scale.scores(block.scores, self.layout.from_logits, -1))
            return summarise(scaled) if summarise else scaled

        return kept
