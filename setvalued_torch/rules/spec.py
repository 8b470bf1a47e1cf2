"""A rule as its parts, before and after its fit: set = ({conformity ≥ θ} ∩ cap) ∪ floor, unless a gate empties it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from setvalued_torch.errors import Message
from setvalued_torch.fitting.pipeline import Watch, score_watch
from setvalued_torch.fitting.sample import Sample, Summary
from setvalued_torch.fitting.state import AsNumber, State, eager_number, stored
from setvalued_torch.inputs.batch import Batch, InputLayout
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.kernels.gate import Gate
from setvalued_torch.kernels.multilabel import multilabel_sets
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules.combinations import KEYWORDS, SIZES, refuse_conflicts
from setvalued_torch.rules.conformities import Conformity
from setvalued_torch.rules.loss import Loss
from setvalued_torch.rules.part import Bounds, Part
from setvalued_torch.rules.partitions import Partition
from setvalued_torch.rules.screening import Screening
from setvalued_torch.scaling.scaling import Scale


@dataclass(frozen=True, kw_only=True)
class Target(Part):
    """What θ is fitted to. The simplest kind gives only `find_threshold`, and a `loss` if it has a bound."""

    threshold: float | list[float] | None = stored()
    rows: int | list[int] | None = stored()
    """How many independent rows or examples it was fitted on. Both are lists if each group has a threshold."""
    tracker: list[Any] | None = stored(key="course")
    """The fields of a `TrackerState`, once the threshold has been tracked."""
    is_weighted: bool | None = stored()
    """Whether its rows had weights. `rows` is then their effective number."""

    is_fitted: ClassVar[bool] = True
    needs_labels: ClassVar[bool] = False
    takes_weights: ClassVar[bool] = False

    @property
    def needs_unseen_rows(self) -> bool:
        """Whether its promise fails on rows that a scaling was fitted on."""
        return False

    @property
    def loss(self) -> Loss | None:
        """What it bounds, for `judge` and `track`. None if it bounds nothing."""
        return None

    def summary(self, spec: "RuleSpec") -> Summary | None:
        """The columns that the fit needs of each row, or None if it needs whole rows."""
        return None

    def find_threshold(self, sample: Sample, recipe: Recipe) -> float:
        """θ for all rows. The recipe has the rule's conformity and bounds."""
        raise NotImplementedError

    def fit(self, sample: Sample, spec: "RuleSpec") -> "RuleState":
        """The rule's parts with what they store."""
        fitted = replace(self, threshold=self.find_threshold(sample, spec.recipe), rows=sample.count)
        return replace(spec.blank, target=fitted)

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(threshold=as_number(self.threshold))


@dataclass(frozen=True)
class RuleState(State):
    """The fit of a rule. It is stored flat: its own fields and those of its parts, side by side."""

    target: Target
    conformity: Conformity
    partition: Partition
    screening: Screening
    classes: int = stored(0)
    """0 until the first fit."""
    temperature: float | None = stored()
    """That of the scaling that the threshold was fitted under."""
    scale_mark: float | None = stored(key="scale")
    """The `Scale.mark` of that scaling, if it has more than a temperature."""
    head: Any = stored(key="select_logits")
    """The key or position that picked the scores from the network's output, or the name of a function that did."""

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.target, self.conformity, self.partition, self.screening

    @property
    def is_blank(self) -> bool:
        return self.classes == 0

    @property
    def threshold(self) -> float | list[float] | None:
        return self.target.threshold

    def to_json(self) -> dict[str, Any]:
        parts = () if self.is_blank else self.parts
        return super().to_json() | {key: value for part in parts for key, value in part.to_json().items()}

    def with_json(self, saved: Mapping[str, Any]) -> Self:
        return replace(
            super().with_json(saved),
            target=self.target.with_json(saved),
            conformity=self.conformity.with_json(saved),
            partition=self.partition.with_json(saved),
            screening=self.screening.with_json(saved),
        )


class Ready(NamedTuple):
    """What a call needs of a fit."""

    recipe: Recipe
    classes: int
    """0 if any number will do."""
    scale_mark: Any = None
    """The `Scale.mark` of the scaling that the threshold was fitted under."""
    gate: Gate | None = None
    identity: int | None = None
    """A checksum that tells this calibration from others. None once it is tracked, and in a traced graph."""


class RuleSpec:
    """A rule's arguments, as its parts. It is the `Solver` of the rule's fits, and makes each fit ready for calls."""

    def __init__(
        self,
        layout: InputLayout,
        target: Target,
        bounds: Bounds | None = None,
        conformity: Conformity | None = None,
        partition: Partition | None = None,
        screening: Screening | None = None,
    ) -> None:
        self.layout, self.target = layout, target
        self.bounds = bounds or Bounds()
        self.conformity = conformity or Conformity()
        self.partition = partition or Partition()
        self.screening = screening or Screening()
        self.parts = self.target, self.bounds, self.conformity, self.partition, self.screening
        keywords = self.keywords()
        refuse_conflicts(**keywords)

        self.recipe = Recipe(layout.from_logits)
        """What a fit measures rows by. It has no threshold."""
        for part in self.parts:
            self.recipe = part.for_fitting(self.recipe)
        self.seed = self.conformity.noise_seed
        """None if the rule draws no noise."""
        self.blank = RuleState(
            target, self.conformity, self.partition, self.screening, draws=None if self.seed is None else 0
        )
        self.strata: int | None = keywords["per_stratum"]
        """How many there are, or None if the rule takes none."""
        self.counted_unit = "example" if layout.multilabel and not keywords["per_class"] else layout.unit
        """It is "example" if the bound is on a mean of shares, as it also is for a row with several true labels."""
        self.label_sets = multilabel_sets if layout.multilabel else label_sets
        self.is_fitted, self.needs_labels, self.loss = target.is_fitted, target.needs_labels, target.loss
        self.summary, self.room = target.summary(self), self.partition.room
        self.calls_user = self.recipe.function is not None
        self.tells_classes_apart = any(part.tells_classes_apart for part in self.parts)
        self.padding_can_mislead = self.is_fitted and self.loss is not None and not self.loss.needs_labels
        """Whether the rule is judged without the labels that would mark padding, though its sets vary."""
        self._identifying = [keywords.get(name) for name in ("error", "cost", "offset", *SIZES)]
        self._sizes = {name: keywords[name] for name in SIZES if keywords.get(name)}

    def keywords(self) -> dict[str, Any]:
        """The arguments of all parts. A keyword that no part has is None or False, if that is its default."""
        unset = {name: keyword.default for name, keyword in KEYWORDS.items() if not keyword.default}
        given = {name: value for part in self.parts for name, value in part.keywords().items()}
        return unset | self.layout.keywords() | given

    def settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {name: _as_setting(value) for name, value in arguments.items()}

    def with_names(self, names: Names) -> "RuleSpec":
        conformity, partition = self.conformity.with_names(names), self.partition.with_names(names)
        return RuleSpec(self.layout, self.target, self.bounds, conformity, partition, self.screening)

    def check(self, batch: Batch) -> None:
        self.conformity.check(batch)
        self.check_classes(batch.rows.shape[-1])
        self.check_noise(batch.beside.noise)
        self.partition.check(batch)
        if batch.beside.sample_weight is not None:
            self.check_weights()

    def check_weights(self) -> None:
        refuse_conflicts(sample_weight=True, **self.keywords())
        if not self.target.takes_weights:
            raise ValueError(Message("Only a bound on the mean error takes $sample_weight; leave it out."))

    def check_classes(self, classes: int) -> None:
        self.conformity.check_classes(classes)
        for name, size in self._sizes.items():
            if size > classes:
                text = f"${name}= exceeds the {classes} classes; lower it[[, or check $dim]]."
                raise ValueError(Message(text, **{name: size}))

    def check_source(self, from_logits: bool) -> None:
        """Raise unless scores of this kind may be converted to the kind that the rule was fitted on."""
        if self.layout.from_logits and not from_logits:
            self.screening.refuse_normalised(
                "it was fitted on logits, whose height probabilities do not show. Give logits, or fit on probabilities."
            )

    def check_noise(self, noise: object) -> None:
        if noise is not None and self.seed is None:
            raise ValueError("This rule draws nothing at random, unlike APS with randomized=True; leave out noise.")

    def watches(self, first: Batch) -> list[Watch]:
        own = (watch for part in self.parts for watch in part.watches(first, self.layout))
        return [score_watch(self.layout), *own]

    def solve(self, sample: Sample) -> RuleState:
        """The fit to rows that were not scaled. A wrapper puts in the temperature that it applied."""
        state = self.target.fit(sample, self)
        return replace(state, classes=sample.classes, temperature=1.0 if self.is_fitted else None)

    def under(self, scale: Scale, state: RuleState) -> RuleState:
        """The state with the scaling that its sets depend on. The k best labels are a right answer under any."""
        mark = float(scale.mark) if scale.vectors else None
        is_changed = (scale.temperature, mark) != (1, None) and "k" not in self._sizes
        if self.is_fitted or is_changed:
            return replace(state, temperature=float(scale.temperature), scale_mark=mark)
        return replace(state, temperature=None, scale_mark=None)

    def ready(self, state: RuleState, as_number: AsNumber) -> Ready | None:
        if self.is_fitted and state.is_blank:
            return None
        recipe, gate = self.recipe, None
        for part in state.parts:
            recipe, gate = part.for_calls(recipe, as_number), gate or part.gate(as_number)
        mark = state.temperature if state.scale_mark is None else state.scale_mark
        identity = None
        if as_number is eager_number and state.target.tracker is None:
            numbers = np.array([*np.array(state.threshold, np.float64).flat, mark], np.float64)
            identity = zlib.crc32(numbers.data, zlib.crc32(repr(self._identifying).encode()))
        return Ready(recipe, state.classes, None if mark is None else as_number(mark), gate, identity)

    def check_stored(self, state: RuleState) -> None:
        if state.is_blank or not self.is_fitted:
            return
        self.check_classes(state.classes)
        saved = state.to_json()
        shapes = {key: shape for part in state.parts for key, shape in part.shapes(state.classes).items()}
        for key, shape in (shapes | {"temperature": ()}).items():
            if key not in saved or np.shape(saved[key]) != shape or np.isnan(saved[key]).any():
                fault = "does not suit this rule" if key in saved else "is missing"
                raise ValueError(f"The saved {key} {fault}; fit it again.")


def _as_setting(value: Any) -> Any:
    """A function cannot be stored, so its name stands for it. A checksum stands for a long list."""
    if isinstance(value, tuple | dict):
        return f"{len(value)} numbers with checksum {zlib.crc32(repr(value).encode()):08x}"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
