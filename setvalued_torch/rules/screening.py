"""The part of a rule that gives the empty set to inputs that are like none of the classes."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, Message, ScoreKindWarning, escaped, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Columns
from setvalued_torch.fitting.state import AsNumber, stored
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.kernels.arithmetic import widened
from setvalued_torch.kernels.blocks import block_at, cut
from setvalued_torch.kernels.gate import Gate, familiarity_of, is_unfamiliar
from setvalued_torch.rules.guarantee import Guarantee, clear_of_ties
from setvalued_torch.rules.part import Part
from setvalued_torch.rules.partitions import Partition, Rows, members_of


@dataclass(frozen=True)
class Screening(Part):
    """This base lets every row through."""

    columns: ClassVar[tuple[str, ...]] = ()
    """The names of what `measure` gives."""
    caveat: ClassVar[str] = ""
    """What to say first when a fit finds the error too high."""

    def measure(self, block: Block) -> Columns:
        """What a fit keeps of each row."""
        return {}

    def fit(self, columns: Columns, rows: Rows, promise: Guarantee, partition: Partition) -> tuple[Self, Rows]:
        """The fitted part, and the rows with a conformity of -inf for those that it turns away."""
        return self, rows

    def check_logits(self, rows: Tensor, temperature: float | None) -> None:
        """Warn if a call's logits, with the classes last, are not of the kind that the fit had."""

    def refuse_normalised(self, cause: str) -> None:
        """Raise if it needs the height of the logits, which a softmax takes away. `cause` goes on with a remedy."""


@dataclass(frozen=True)
class Familiarity(Screening):
    """Turns away the least familiar share of the rows. The fit counts them as misses, so the bound still holds."""

    unfamiliar_share: float
    error: float
    per_stratum: int | None
    least_familiarity: float | list[float] | None = stored()
    columns = ("familiarity",)
    caveat = "The rows that $unfamiliar_share turns away count as errors. "

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unfamiliar_share >= self.error:
            text = "An empty set is a miss, so $unfamiliar_share= must be below $error=; lower it, or raise $error."
            raise ValueError(Message(text, **self.keywords()))

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"least_familiarity": (self.per_stratum,) if self.per_stratum else ()}

    def gate(self, as_number: AsNumber) -> Gate:
        return Gate(is_unfamiliar, as_number(self.least_familiarity))

    def refuse_normalised(self, cause: str) -> None:
        raise ValueError(Message(f"$unfamiliar_share tells unknown inputs by their low scores, and {cause}"))

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        if first.from_logits and _are_normalised(first.rows, 1.0):
            text = "These look like log-probabilities, which hide how low the logits were, so $unfamiliar_share will"
            warn(Message(f"{text} catch fewer unknown inputs. Give the logits before log_softmax."), ScoreKindWarning)
        return []

    def check_logits(self, rows: Tensor, temperature: float | None) -> None:
        if np.max(self.least_familiarity or 0) > 0 and _are_normalised(rows, temperature or 1.0):
            text = "These scores have been through a softmax, and $unfamiliar_share was fitted on raw logits, so it"
            warn(Message(f"{text} would turn every input away. Give the network's own logits."), ScoreKindWarning)

    def measure(self, block: Block) -> Columns:
        return {"familiarity": familiarity_of(block.scores)}

    def fit(self, columns: Columns, rows: Rows, promise: Guarantee, partition: Partition) -> tuple[Self, Rows]:
        conformity, numbers = rows.conformity.copy(), np.arange(len(rows.conformity))
        levels, ungated, spent = [], [], []
        for group, members in enumerate(members_of(rows.groups, self.per_stratum or 1)):
            familiarity, places = columns["familiarity"][members], numbers[members]
            misses = promise.misses_allowed(len(places)) + 1  # The row at the threshold counts too.
            count = min(math.floor(as_typed(self.unfamiliar_share) * (len(places) + 1)), misses)
            if count <= 0:
                levels.append(-math.inf)
                ungated.append(group)
                continue
            # Of equally familiar rows, those that were surest to be covered go first, which errs on the safe side.
            least = np.lexsort((-conformity[members], familiarity))[:count]
            conformity[places[least]] = -math.inf
            levels.append(clear_of_ties(float(familiarity[least[-1]]), familiarity))
            if count == misses:
                spent.append(group)
        self._warn(ungated, partition, "no input can be called unfamiliar")
        self._warn(spent, partition, "the unfamiliar rows use up all of the error, and every other set is full")
        fitted = replace(self, least_familiarity=levels if self.per_stratum else levels[0])
        return fitted, rows._replace(conformity=conformity)

    def _warn(self, groups: list[int], partition: Partition, outcome: str) -> None:
        if groups and self.unfamiliar_share:
            where = f" in {partition.singular} {escaped(listed(list(map(partition.title, groups))))}"
            text = f"There are too few rows for $unfamiliar_share={where * bool(self.per_stratum)}, so {outcome}."
            warn(Message(f"{text} Add rows, or change $unfamiliar_share.", **self.keywords()), GuaranteeWarning)


def _are_normalised(rows: Tensor, temperature: float) -> bool:
    """Whether the first rows were probabilities, or their logarithms, before they were divided by the temperature."""
    if not rows.numel():
        return False
    first = widened(block_at(rows.detach(), next(cut(rows.shape[:-1], 4)))) * temperature
    tolerance = max(1e-4, 2 * torch.finfo(rows.dtype).eps if rows.is_floating_point() else 0)
    totals = first.sum(-1) if first.min() >= 0 else first.exp().sum(-1)
    return bool(((totals - 1).abs() <= tolerance).all())


def screening_for(unfamiliar_share: float | None, error: float, per_stratum: int | None) -> Screening:
    return Screening() if unfamiliar_share is None else Familiarity(unfamiliar_share, error, per_stratum)
