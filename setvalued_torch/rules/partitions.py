"""Who shares a threshold: all rows, or each class, stratum or level of difficulty."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.fitting.random_draws import generator_for, random_share
from setvalued_torch.fitting.state import State
from setvalued_torch.fitting.state_encoding import ROOM, ROOM_BY_CLASS, ROOM_BY_GROUP
from setvalued_torch.inputs.arguments import flag
from setvalued_torch.inputs.batch import Block
from setvalued_torch.inputs.keywords import Part
from setvalued_torch.kernels.sets import row_difficulty


class Rows(NamedTuple):
    """What is left of the calibration rows of all ranks, with an entry for each."""

    conformity: np.ndarray
    groups: np.ndarray
    examples: np.ndarray | None

    def at(self, index: np.ndarray) -> "Rows":
        return Rows(self.conformity[index], self.groups[index], None if self.examples is None else self.examples[index])


@dataclass(frozen=True)
class Partition(Part):
    name: ClassVar[str] = "all"
    """What the kernels call one group."""
    singular: ClassVar[str] = ""
    plural: ClassVar[str] = ""
    """What messages call them."""

    @property
    def room(self) -> int:
        """The bytes to set aside for a fit."""
        return ROOM

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        """The shape of the threshold, and of whatever else the partition fits."""
        return {"threshold": ()}

    def check(self, strata: object) -> None:
        if strata is not None:
            raise ValueError(Message("This rule has no threshold for each stratum; make it with $per_stratum."))

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        """What a fit keeps to tell each row's group."""
        return None

    def grouped(self, rows: Rows) -> tuple[Rows, State]:
        """The rows that the thresholds may use, with their groups in place of their keys, and any state to store."""
        return rows, {}

    def count(self, classes: int, state: State) -> int:
        """How many of the thresholds a row can meet."""
        return (self.shapes(classes)["threshold"] or (1,))[0]


@dataclass(frozen=True)
class ByClass(Partition):
    name, singular, plural = "class", "class", "classes"
    room = ROOM_BY_CLASS

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (classes,)}

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        return None if block.labels is None else block.labels.int()


@dataclass(frozen=True)
class ByStratum(Partition):
    per_stratum: int
    name, singular, plural = "stratum", "stratum", "strata"

    @property
    def room(self) -> int:
        return ROOM + ROOM_BY_GROUP * self.per_stratum

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (self.per_stratum,)}

    def check(self, strata: object) -> None:
        if strata is None:
            text = "With $per_stratum=, each row needs its stratum[[; pass strata=, a number from 0 for each]]."
            raise ValueError(Message(text, per_stratum=self.per_stratum))

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        return None if block.strata is None else block.strata.int()


EDGE_SHARE = 0.2


@dataclass(frozen=True)
class ByDifficulty(Partition):
    per_difficulty: int
    name, singular, plural = "difficulty", "level", "levels of difficulty"

    @property
    def room(self) -> int:
        return ROOM + 2 * ROOM_BY_GROUP * self.per_difficulty

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (self.per_difficulty,), "edges": (self.per_difficulty - 1,)}

    def key(self, block: Block, from_logits: bool) -> Tensor:
        return row_difficulty(block.scores, from_logits)

    def grouped(self, rows: Rows) -> tuple[Rows, State]:
        """The rows that chose the edges are not like new ones, so the thresholds do without them."""
        edges, spent = self._rows_as_edges(rows) or self._edges_of_a_share(rows)
        # Edges that merged go to infinity, so that a refit changes no shape.
        state = {"edges": edges.tolist() + [math.inf] * (self.per_difficulty - 1 - len(edges))}
        return rows._replace(groups=edges.searchsorted(rows.groups)).at(~spent), state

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
        generator = generator_for(0, difficulty, difficulty > 0)
        drawn = random_share(EDGE_SHARE, generator, (rows.conformity, difficulty), rows.examples)
        if np.count_nonzero(drawn) < self.per_difficulty:
            text = "There are too few rows for $per_difficulty=, so the bound holds on fewer levels. Add rows."
            warn(Message(text, per_difficulty=self.per_difficulty), GuaranteeWarning)
        return _edges(np.sort(difficulty[drawn]), self.per_difficulty), drawn

    def count(self, classes: int, state: State) -> int:
        return 1 + sum(edge < math.inf for edge in state["edges"])


def _edges(rising: np.ndarray, levels: int) -> np.ndarray:
    """Each lies midway between two values, so that rounding moves no run of equal rows across it."""
    steps = np.flatnonzero(np.diff(rising)) + 1
    if len(steps) == 0:
        return np.empty(0, np.float32)
    wanted = np.arange(1, levels) * len(rising) / levels
    nearest = steps[((steps[:-1] + steps[1:]) / 2).searchsorted(wanted)]
    return np.unique(((rising[nearest - 1] + rising[nearest]) / 2).astype(np.float32))


def partition_for(per_class: bool, per_stratum: int | None, per_difficulty: int | None) -> Partition:
    asked: list[Partition] = [ByClass()] if flag("per_class", per_class) else []
    asked += [] if per_stratum is None else [ByStratum(per_stratum)]
    asked += [] if per_difficulty is None else [ByDifficulty(per_difficulty)]
    if len(asked) > 1:
        text = f"$per_{asked[0].name} and $per_{asked[1].name} part the rows in different ways; give only one."
        raise ValueError(Message(text))
    return asked[0] if asked else Partition()
