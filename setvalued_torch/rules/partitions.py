"""Who shares a threshold: all rows, or each class, stratum or level of difficulty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, InputWarning, Message, warn
from setvalued_torch.fitting.random_draws import generator_for, random_share
from setvalued_torch.fitting.state import AsNumber, eager_number, stored
from setvalued_torch.fitting.state_encoding import ROOM, ROOM_BY_CLASS, ROOM_BY_GROUP
from setvalued_torch.inputs.arguments import flag
from setvalued_torch.inputs.arrays import refuse_unknown_strata, strata_by_row
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes, are_text
from setvalued_torch.inputs.named_values import Names, are_stratum_names, stratum_indices
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import row_difficulty
from setvalued_torch.rules.answers import Answers
from setvalued_torch.rules.combinations import refuse_conflicts
from setvalued_torch.rules.part import Part

EDGE_SHARE = 0.2  # of the rows, to choose the edges of difficulty where single rows cannot be the edges
FEW_VALUES = 20


class Rows(NamedTuple):
    """What is left of the calibration rows of all ranks, with an entry for each."""

    conformity: np.ndarray
    groups: np.ndarray
    examples: np.ndarray | None

    def at(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(column if column is None else column[index] for column in self))  # type: ignore[arg-type]


def members_of(groups: np.ndarray | None, count: int) -> list[Any]:
    """An index for the rows of each of so many groups. Without `groups`, all rows are one group."""
    if groups is None:
        return [slice(None)]
    order = groups.astype(np.min_scalar_type(count)).argsort(kind="stable")  # narrow keys get a radix sort
    return np.split(order, np.bincount(groups, minlength=count).cumsum()[:-1])


@dataclass(frozen=True)
class Partition(Part):
    """This base is the plainest partition: all rows share one threshold."""

    name: ClassVar[str] = "all"
    """What the kernels call one group."""
    singular: ClassVar[str] = ""
    plural: ClassVar[str] = ""
    """What messages call them."""
    when_short: ClassVar[str] = "get full sets"
    """What happens to groups that have too few calibration rows."""

    @property
    def room(self) -> int:
        """The bytes to set aside for a fit."""
        return ROOM

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": ()}

    def title(self, group: int) -> str:
        """What a message calls one group."""
        return str(group)

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe if recipe.threshold is None else recipe._replace(shared_by=self.name)

    def check(self, batch: Batch) -> None:
        self.check_given(batch.beside.strata)

    def check_given(self, strata: object) -> None:
        """Raise unless `strata` is given exactly where it is needed."""
        if strata is not None:
            raise ValueError(Message("This rule has no threshold for each stratum; make it with $per_stratum."))

    def strata_of(
        self, strata: Any, scores: Tensor, layout: InputLayout, *, on_any_device: bool = False
    ) -> Tensor | None:
        """The strata of a call, one for each row. Their values are checked only on the CPU, unless `on_any_device`."""
        self.check_given(strata)
        return None

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        """What a fit keeps to tell each row's group."""
        return None

    def weights(self, classes: int) -> np.ndarray | None:
        """The weight of each class, if they have any. `key` then gives the rows' classes."""
        return None

    def key_of_labels(self, block: Block, rows: Tensor, columns: Tensor) -> Tensor:
        """With several true labels in a row: the group of each of these labels."""
        return torch.zeros_like(rows)

    def grouped(self, rows: Rows) -> tuple[Self, Rows]:
        """The fitted partition, and the rows that the thresholds may use, with their groups in place of their keys."""
        return self, rows

    def count(self, classes: int) -> int:
        """How many of the thresholds a row can meet."""
        return math.prod(self.shapes(classes)["threshold"])

    def groups_of(self, answers: Answers, strata: Any, layout: InputLayout) -> np.ndarray | None:
        """Which threshold each answered row was held to. None if there is only one."""
        return None


@dataclass(frozen=True)
class ClassThresholds(Partition):
    """A threshold for each class, whether or not each has a bound of its own."""

    class_names: Sequence[Any] | None = field(default=None, kw_only=True)
    name = "class"
    room = ROOM_BY_CLASS
    tells_classes_apart = True

    def with_names(self, names: Names) -> Self:
        return replace(self, class_names=names.classes)

    def title(self, group: int) -> str:
        return str(self.class_names[group] if self.class_names else group)

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (classes,)}

    def key(self, block: Block, from_logits: bool) -> Tensor:
        return block.beside.labels.int()


@dataclass(frozen=True)
class ByClass(ClassThresholds):
    per_class: bool = True
    singular, plural = "class", "classes"
    when_short = "are in every set"

    def key_of_labels(self, block: Block, rows: Tensor, columns: Tensor) -> Tensor:
        return columns

    def groups_of(self, answers: Answers, strata: Any, layout: InputLayout) -> np.ndarray:
        return answers.classes


@dataclass(frozen=True)
class ByStratum(Partition):
    per_stratum: int
    stratum_names: list[str] | None = stored()
    """Those of the first strata, or of all. None if they only have numbers."""
    name, singular, plural = "stratum", "stratum", "strata"

    @property
    def room(self) -> int:
        return ROOM + ROOM_BY_GROUP * self.per_stratum

    def with_names(self, names: Names) -> Self:
        suits = names.strata and len(names.strata) <= self.per_stratum
        return replace(self, stratum_names=list(names.strata or ())) if suits else self

    def title(self, group: int) -> str:
        names = self.stratum_names or ()
        return names[group] if group < len(names) else str(group)

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (self.per_stratum,)}

    def check(self, batch: Batch) -> None:
        self.check_given(strata := batch.beside.strata)
        refuse_unknown_strata(strata if batch.counted is None else strata[batch.counted], self.per_stratum)

    def check_given(self, strata: object) -> None:
        if strata is None:
            text = (
                "With $per_stratum=, each row needs its stratum[[; pass strata=, a name or a number from 0 for each]]."
            )
            raise ValueError(Message(text, per_stratum=self.per_stratum))

    def strata_of(self, strata: Any, scores: Tensor, layout: InputLayout, *, on_any_device: bool = False) -> Tensor:
        self.check_given(strata)
        if not is_traced() and self._are_names(strata):
            strata = stratum_indices(strata, Classes(self.stratum_names))
        by_row = strata_by_row(strata, scores, layout.dim)
        # Where this cannot look, the kernels give a row of an unknown stratum the full set.
        if on_any_device or (not is_traced() and is_plain_cpu(by_row)):
            refuse_unknown_strata(by_row, self.per_stratum, layout.ignore_index)
        return by_row

    def _are_names(self, strata: Any) -> bool:
        if not (names := self.stratum_names):
            return are_text(strata)
        if are_stratum_names(strata, self.per_stratum):
            return True
        places = [] if isinstance(strata, Tensor) else index_strings(len(names))
        if names != places and not set(names).isdisjoint(places):
            text = f"These strata are taken as places among {listed(names)}, counted from 0."
            warn(f"{text} If they are those names, pass them as text; if not, as a tensor.", InputWarning)
        return False

    def key(self, block: Block, from_logits: bool) -> Tensor:
        return block.beside.strata.int()

    def key_of_labels(self, block: Block, rows: Tensor, columns: Tensor) -> Tensor:
        return block.beside.strata[rows]

    def groups_of(self, answers: Answers, strata: Any, layout: InputLayout) -> np.ndarray:
        groups = self.strata_of(strata, answers.mask, layout).cpu()[answers.counted]
        refuse_unknown_strata(groups, self.per_stratum)
        return groups.numpy()[answers.row_numbers]


@dataclass(frozen=True)
class ByDifficulty(Partition):
    per_difficulty: int
    edges: Sequence[float] = stored(())
    """The rising difficulties that part the levels. Those that merged are infinite, so a refit changes no shape."""
    name, singular, plural = "difficulty", "level", "levels of difficulty"

    @property
    def room(self) -> int:
        return ROOM + 2 * ROOM_BY_GROUP * self.per_difficulty

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (self.per_difficulty,), "edges": (self.per_difficulty - 1,)}

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(shared_by=self.name, edges=as_number(self.edges))

    def key(self, block: Block, from_logits: bool) -> Tensor:
        return row_difficulty(block.scores, from_logits)

    def grouped(self, rows: Rows) -> tuple[Self, Rows]:
        """The rows that chose the edges are not like new ones, so the thresholds do without them."""
        edges, spent = self._rows_as_edges(rows) or self._edges_of_a_share(rows)
        fitted = replace(self, edges=edges.tolist() + [math.inf] * (self.per_difficulty - 1 - len(edges)))
        return fitted, rows._replace(groups=edges.searchsorted(rows.groups)).at(~spent)

    def count(self, classes: int) -> int:
        return 1 + sum(edge < math.inf for edge in self.edges)

    def groups_of(self, answers: Answers, strata: Any, layout: InputLayout) -> np.ndarray:
        if answers.difficulty is None:
            raise ValueError("A mask does not show how difficult its rows were; pass the result of predict().")
        recipe = self.for_calls(Recipe(layout.from_logits), eager_number)
        return difficulty_levels(answers.difficulty(), recipe)[answers.counted].numpy()

    def _rows_as_edges(self, rows: Rows) -> tuple[np.ndarray, np.ndarray] | None:
        """Given two order statistics, the rows between them are a fair sample of what lies there (Wilks, 1941).

        So an edge costs one row. That needs independent rows, and none tied with an edge.
        """
        difficulty, levels = rows.groups, self.per_difficulty
        if rows.examples is not None or len(difficulty) < levels:
            return None
        edges = np.sort(difficulty)[np.arange(1, levels) * len(difficulty) // levels]
        spent = np.isin(difficulty, edges)
        return (edges, spent) if np.count_nonzero(spent) == len(np.unique(edges)) == levels - 1 else None

    def _edges_of_a_share(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        difficulty = rows.groups
        # The draws must vary with the sample, and difficulties that take few values are alike in every sample.
        are_few = len(np.unique(difficulty)) <= FEW_VALUES
        values = np.nan_to_num(rows.conformity, posinf=2, neginf=-1) if are_few else difficulty
        generator = generator_for(0, values, difficulty > 0)
        drawn = random_share(EDGE_SHARE, generator, (rows.conformity, difficulty), rows.examples)
        if np.count_nonzero(drawn) < self.per_difficulty:
            text = "There are too few rows for $per_difficulty=, so the bound holds on fewer levels. Add rows."
            warn(Message(text, per_difficulty=self.per_difficulty), GuaranteeWarning)
        return _edges(np.sort(difficulty[drawn]), self.per_difficulty), drawn


def difficulty_levels(difficulty: Tensor, recipe: Recipe) -> Tensor:
    """Each row's level under the recipe's edges, from 0 for the easiest."""
    assert recipe.edges is not None
    return torch.bucketize(difficulty.cpu().double(), recipe.edges)


def _edges(rising: np.ndarray, levels: int) -> np.ndarray:
    """Each lies midway between two values, so that rounding moves no run of equal rows across it."""
    steps = np.flatnonzero(np.diff(rising)) + 1
    if len(steps) == 0:
        return np.empty(0, np.float32)
    wanted = np.arange(1, levels) * len(rising) / levels
    nearest = steps[((steps[:-1] + steps[1:]) / 2).searchsorted(wanted)]
    return np.unique(((rising[nearest - 1] + rising[nearest]) / 2).astype(np.float32))


def partition_for(per_class: bool, per_stratum: int | None, per_difficulty: int | None) -> Partition:
    refuse_conflicts(per_class=flag("per_class", per_class), per_stratum=per_stratum, per_difficulty=per_difficulty)
    if per_stratum is not None:
        return ByStratum(per_stratum)
    if per_difficulty is not None:
        return ByDifficulty(per_difficulty)
    return ByClass() if per_class else Partition()
