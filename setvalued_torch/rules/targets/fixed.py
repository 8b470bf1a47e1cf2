"""The targets that need no rows: each gives the kernels its number as it is."""

from dataclasses import dataclass

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.fitting.sample import Sample, Summary
from setvalued_torch.fitting.state import AsNumber
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.loss import Loss, error_loss, size_loss
from setvalued_torch.rules.spec import RuleSpec, RuleState, Target


@dataclass(frozen=True)
class FixedTarget(Target):
    is_fitted = False

    def summary(self, spec: RuleSpec) -> Summary:
        return Summary((), lambda block: {})

    def fit(self, sample: Sample, spec: RuleSpec) -> RuleState:
        for _ in sample:  # reading the rows checks them
            pass
        return spec.blank


@dataclass(frozen=True)
class FixedSize(FixedTarget):
    k: int

    @property
    def loss(self) -> Loss:
        return size_loss(self.k)

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(min_size=self.k)


@dataclass(frozen=True)
class FixedThreshold(FixedTarget):
    cost: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost > 1:
            text = "$cost= exceeds every probability, so all sets are empty; give at most 1."
            raise ValueError(Message(text, cost=self.cost))

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(threshold=self.cost)


@dataclass(frozen=True)
class FixedMass(FixedTarget):
    error: float
    offset: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset and self.offset >= self.error:
            text = "$offset= reaches $error=, so every label of non-zero probability is kept."
            warn(Message(f"{text} Raise $error or lower $offset.", **self.keywords()), GuaranteeWarning)

    @property
    def loss(self) -> Loss:
        return error_loss(self.error)

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(pointwise_error=max(0.0, float(as_typed(self.error) - as_typed(self.offset))))
