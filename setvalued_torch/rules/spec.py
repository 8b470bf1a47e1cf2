"""A rule's four parts, and how they work together: set = ({conformity ≥ θ} ∩ cap) ∪ floor."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.inputs.arrays import Array, refuse_unknown_strata, strata_by_row
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.keywords import KEYWORDS
from setvalued_torch.kernels.blocks import block_at, is_plain_cpu, is_traced, map_blocks
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import row_difficulty
from setvalued_torch.rules.aps_scores import APSScore, RAPSScore, RepeatWatch
from setvalued_torch.rules.bounds import Bounds
from setvalued_torch.rules.conformities import Prevalence, Probability
from setvalued_torch.rules.partitions import Partition, Rows
from setvalued_torch.rules.targets.error import Error, warn_of_dependence
from setvalued_torch.rules.targets.f_score import FScore
from setvalued_torch.rules.targets.fixed import Fixed
from setvalued_torch.rules.targets.size import Size


class Ready(NamedTuple):
    """What a call needs."""

    recipe: Recipe
    classes: int
    """0 if any number will do."""
    scale: Any = None
    """The mark of the scaling that the threshold was fitted under."""


@dataclass(frozen=True)
class RuleSpec:
    layout: InputLayout
    target: Fixed | Size | FScore | Error
    bounds: Bounds = field(default_factory=Bounds)
    conformity: Probability = field(default_factory=Probability)
    partition: Partition = field(default_factory=Partition)

    def __post_init__(self) -> None:
        sizes = {name: value for name, value in self.keywords().items() if KEYWORDS[name].counts_labels and value}
        # Plain attributes, since every call reads them.
        self.__dict__.update(
            sizes=sizes,
            is_fitted=not isinstance(self.target, Fixed),
            needs_labels=isinstance(self.target, Error),
            strata=self.keywords()["per_stratum"],
            seed=self.conformity.seed if isinstance(self.conformity, APSScore) and self.conformity.randomized else None,
        )

    sizes: dict[str, float] = field(init=False, repr=False, compare=False)
    is_fitted: bool = field(init=False, repr=False, compare=False)
    needs_labels: bool = field(init=False, repr=False, compare=False)
    strata: int | None = field(init=False, repr=False, compare=False)
    """How many there are, or None if the rule takes none."""
    seed: int | None = field(init=False, repr=False, compare=False)
    """None if the rule draws nothing."""

    def keywords(self) -> dict[str, Any]:
        parts = (self.layout, self.target, self.bounds, self.conformity, self.partition)
        named = {name: value for part in parts for name, value in part.keywords().items()}
        unset = {name: None for name, keyword in KEYWORDS.items() if keyword.is_optional}
        return unset | {"per_class": self.partition.name == "class"} | named

    def settings(self, arguments: dict[str, Any]) -> State:
        return {name: _as_setting(value) for name, value in arguments.items()}

    @property
    def room(self) -> int:
        return self.partition.room

    @property
    def tells_classes_apart(self) -> bool:
        """Whether a set depends on which column is which class."""
        return self.partition.name == "class" or isinstance(self.conformity, Prevalence) or self.calls_user

    def check(self, batch: Batch) -> None:
        self.check_classes(batch.rows.shape[-1])
        self.check_noise(batch.noise)
        self.partition.check(batch.strata)
        if self.strata and batch.strata is not None:
            refuse_unknown_strata(batch.strata if batch.counted is None else batch.strata[batch.counted], self.strata)

    def check_classes(self, classes: int) -> None:
        self.conformity.check_classes(classes)
        for name, size in self.sizes.items():
            if size > classes:
                text = f"${name}= exceeds the {classes} classes; lower it[[, or check $dim]]."
                raise ValueError(Message(text, **{name: size}))

    def check_noise(self, noise: object) -> None:
        if noise is not None and self.seed is None:
            raise ValueError("This rule draws nothing at random, unlike APS with randomized=True; leave out noise.")

    def strata_of(self, strata: Array | int | None, scores: Tensor) -> Tensor:
        """For a call, which never waits for a device. There, a row of an unknown stratum gets the full set."""
        self.partition.check(strata)
        assert strata is not None
        assert self.strata
        by_row = strata_by_row(strata, scores, self.layout.dim)
        if not is_traced() and is_plain_cpu(by_row):
            refuse_unknown_strata(by_row, self.strata, self.layout.ignore_index)
        return by_row

    def watches(self, first: Batch) -> list[Watch]:
        if isinstance(self.target, Error):
            warn_of_dependence(first, self.layout.unit, self.target.guarantee)
        if isinstance(self.conformity, Prevalence):
            self.conformity.warn_of_order(first.class_names)
        return [RepeatWatch()] if self.seed is not None and first.noise is None else []

    @property
    def summarise(self) -> Callable[[Block], Columns] | None:
        if not self.is_fitted:
            return lambda block: (block.scores[:0, 0],)
        return self._summary if self.needs_labels and not self._is_tuned() else None

    @property
    def calls_user(self) -> bool:
        return self.recipe({}).function is not None

    def solve(self, sample: Sample) -> State:
        if isinstance(self.target, Fixed):
            sample.columns()  # reading the rows checks them
            return {"classes": sample.classes}
        # A wrapper puts in the temperature that it applied to these rows.
        state = {"classes": sample.classes, "temperature": 1.0}
        if isinstance(self.target, Error):
            return state | self._solve_for_error(self.target, sample)
        return state | {"threshold": self.target.threshold(sample, self.recipe({})), "rows": sample.count}

    def recipe(self, numbers: State) -> Recipe:
        """Without numbers, the recipe that a fit measures rows by."""
        recipe = self.conformity.completed(self.bounds.recipe(self.layout.from_logits), numbers)
        if isinstance(self.target, Fixed):
            return self.target.completed(recipe)
        if "threshold" not in numbers:
            return recipe
        return recipe._replace(
            threshold=numbers["threshold"], shared_by=self.partition.name, edges=numbers.get("edges")
        )

    def ready(self, state: State, as_number: Callable[[Any], Any]) -> Ready | None:
        classes = state["classes"]
        if not self.is_fitted or not classes:
            return None if self.is_fitted else Ready(self.recipe({}), classes)
        self.check_classes(classes)
        shapes = self.partition.shapes(classes)
        shapes |= {name: () for name in ("penalty", "k_reg") if isinstance(self.conformity, RAPSScore)}
        for name, shape in shapes.items():
            if np.shape(state[name]) != shape or np.isnan(state[name]).any():
                raise ValueError(f"The saved {name} does not suit this rule; fit it again.")
        recipe = self.recipe({name: as_number(state[name]) for name in shapes})
        return Ready(recipe, classes, as_number(state.get("scale", state["temperature"])))

    def levels(self, scores: Tensor, recipe: Recipe) -> Tensor:
        """Each row's level of difficulty, from 0 for the easiest, in the shape of the labels."""
        assert recipe.edges is not None
        rows = scores.movedim(self.layout.dim, -1)
        blocks = map_blocks(lambda index: row_difficulty(block_at(rows, index), recipe.from_logits), rows)
        difficulty = torch.cat(blocks).view(rows.shape[:-1]).cpu()
        return torch.bucketize(difficulty.double(), recipe.edges)

    def _is_tuned(self) -> bool:
        return isinstance(self.conformity, RAPSScore) and None in (self.conformity.penalty, self.conformity.k_reg)

    def _summary(self, block: Block) -> Columns:
        kept = *self.conformity.measure(block, self.recipe({})), self.partition.key(block, self.layout.from_logits)
        return kept if block.examples is None else (*kept, block.examples)

    def _solve_for_error(self, target: Error, sample: Sample) -> State:
        state: State = {}
        if isinstance(self.conformity, RAPSScore):
            state = {"penalty": self.conformity.penalty, "k_reg": self.conformity.k_reg}
            if self._is_tuned():
                state, rest = self.conformity.tuned(sample, self.recipe({}), target.promise)
                sample = rest.map(self._summary)
        measured = sample.columns()
        examples, keys = measured.pop() if self.layout.unit == "example" else None, measured.pop()
        values, drawn = self.conformity.of_true_labels(measured, self.recipe(state), sample.classes)
        rows, edges = self.partition.grouped(Rows(values, keys, examples))
        count, cap = self.partition.count(sample.classes, edges), self.bounds.max_size
        state |= target.for_all(rows, cap) if keys is None else target.for_groups(rows, count, self.partition, cap)
        self._warn_of_zeros(state["threshold"], count)
        threshold = np.maximum(state["threshold"], self.conformity.least)
        # Levels that merged have no rows, and repeat the last threshold.
        unused = sum(self.partition.shapes(sample.classes)["threshold"]) - count
        threshold = np.pad(threshold, (0, unused), "edge") if unused > 0 else threshold
        return state | {"threshold": threshold.tolist()} | drawn | edges

    def _warn_of_zeros(self, threshold: float | list[float], count: int) -> None:
        if self.conformity.least == 0 and (zeros := np.count_nonzero(np.equal(threshold, 0))):
            which = f" for {zeros} of {count} {self.partition.plural}" if self.partition.plural else ""
            text = f"So many true labels have probability 0 that the threshold is 0{which}, which rules nothing out."
            warn(Message(f"{text} Raise $error, or use scores that were not rounded to 0."), GuaranteeWarning)


def _as_setting(value: Any) -> Any:
    """A function cannot be stored, so its name stands for it. So does a checksum for a long list."""
    if isinstance(value, tuple):
        return f"{len(value)} numbers with checksum {zlib.crc32(repr(value).encode()):08x}"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
