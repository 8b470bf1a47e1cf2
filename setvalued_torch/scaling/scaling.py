"""What every scaling has in common."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.fitting.fittable import Fittable
from setvalued_torch.fitting.pipeline import Watch, score_watch
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.state import AsNumber, State, stored
from setvalued_torch.fitting.state_buffer import StateBuffer
from setvalued_torch.fitting.state_encoding import ROOM
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.arrays import Array, as_tensor, class_count
from setvalued_torch.inputs.batch import Batch, InputLayout
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.kernels.blocks import is_traced
from setvalued_torch.kernels.likelihood import tempered_logits, tempered_scores, weighted_logits
from setvalued_torch.kernels.multilabel import binary_logits, tempered_sigmoids

_NAMES_LOST = (
    "These columns are in another order than at the fit. The result keeps their order but not their names, so a "
    "rule cannot match them. Select them in the order of the fit, or let a SetValuedClassifier apply both."
)
scaled_under = WeakTensorKeyDictionary()
"""The `Scale.mark` behind each tensor that a scaling has returned, so that a rule can tell it from raw scores."""


class Scale(NamedTuple):
    """A fitted scaling, ready to apply."""

    temperature: float | Tensor
    mark: float | Tensor
    """Tells this fit from others. A rule remembers the one that its threshold was fitted under."""
    vectors: tuple[Tensor, Tensor] | None = None
    """A weight and a bias for each class."""

    def logits(self, scores: Tensor, layout: InputLayout) -> Tensor:
        from_logits, dim = layout.from_logits, layout.dim
        if layout.multilabel:
            return tempered_logits(binary_logits(scores, from_logits), self.temperature, from_logits=True)
        logits = tempered_logits(scores, self.temperature, from_logits)
        if self.vectors is None:
            return logits
        if (classes := class_count(scores, dim)) != len(self.vectors[0]):
            raise ValueError(
                f"These scores have {classes} classes, but the scaling was fitted on {len(self.vectors[0])}; "
                "fit it again on this network, or check dim."
            )
        return weighted_logits(logits, *self.vectors, dim)

    def scores(self, scores: Tensor, layout: InputLayout) -> Tensor:
        """Logits for logits, and probabilities for probabilities."""
        if layout.multilabel and not layout.from_logits:
            return tempered_sigmoids(scores, self.temperature)
        if self.vectors is None:
            return tempered_scores(scores, self.temperature, layout.from_logits, layout.dim)
        logits = self.logits(scores, layout)
        return logits if layout.from_logits else logits.softmax(layout.dim)


@dataclass(frozen=True)
class ScalingState(State):
    temperature: float = stored(math.nan)
    """NaN until it is fitted."""
    fits_temperature: bool | None = stored()
    """Whether a wrapper's `calibrate` fits the scaling, or leaves it as it is."""
    weights: list[float] | None = stored()
    biases: list[float] | None = stored()
    network_of: int | None = stored()
    """A checksum of the threshold that the fingerprint in `network` goes with."""


@dataclass(frozen=True)
class ScalingSpec:
    """How a scaling is fitted, which is always to whole, labelled rows."""

    layout: InputLayout
    needs_labels: ClassVar[bool] = True
    is_fitted: ClassVar[bool] = True
    summary: ClassVar[None] = None
    calls_user: ClassVar[bool] = False
    strata: ClassVar[None] = None
    room: ClassVar[int] = ROOM
    blank: ClassVar[ScalingState] = ScalingState()

    def settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {}

    def with_names(self, names: Names) -> Self:
        return self

    def check(self, batch: Batch) -> None:
        if any(column is not None for column in batch.beside[1:]):
            raise ValueError("A scaling takes scores and labels alone; leave out noise and strata, and sample_weight.")

    def watches(self, first: Batch) -> list[Watch]:
        return [score_watch(self.layout)]

    def solve(self, sample: Sample) -> ScalingState:
        raise NotImplementedError

    def check_stored(self, state: ScalingState) -> None:
        if not math.isnan(state.temperature):
            number("temperature", state.temperature)

    def ready(self, state: ScalingState, as_number: AsNumber) -> Scale | None:
        raise NotImplementedError


class Scaling(Fittable):
    fit_spec: ScalingSpec
    fitted: StateBuffer[ScalingState]
    _UNFITTED = "is not fitted yet; call fit() first, or calibrate(loader) on its classifier."

    def __init__(self, spec: ScalingSpec, state: ScalingState) -> None:
        super().__init__(spec, state, spec.layout.keywords())

    def forward(self, logits: Array) -> Tensor:
        layout = self.fit_spec.layout
        if not isinstance(logits, Tensor) and frames.is_table(logits):
            table = frames.table_of(logits, self._classes())
            if table.is_reordered:
                warn(_NAMES_LOST, InputWarning)
            return frames.in_own_order(self.forward(table.values), table.order)
        scale = self.ready()
        scaled = scale.logits(as_tensor("scores", logits), layout)
        if not is_traced():
            scaled_under[scaled] = scale.mark
        return scaled

    def read_as(self, layout: InputLayout) -> None:
        """Take scores as the rule behind this scaling does."""
        self.fit_spec = replace(self.fit_spec, layout=replace(layout, unit=None))
        self.arguments = {name: getattr(layout, name) for name in self.arguments}
        self.__dict__.update(self.arguments)

    def ready(self) -> Scale:
        return self.fitted.ready()

    def _classes(self) -> frames.Names | None:
        state = self.fitted.state
        return state.class_names or frames.numbering(len(state.weights or ()))
