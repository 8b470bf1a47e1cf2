"""Thresholds from weighted rows (Tibshirani, Barber, Candès and Ramdas, 2019)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from setvalued_torch.errors import Message, escaped
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.inputs.batch import Batch
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import parse_whole_number
from setvalued_torch.rules.combinations import refuse_conflicts
from setvalued_torch.rules.guarantee import Guarantee, clear_of_ties
from setvalued_torch.rules.partitions import ClassThresholds, Partition, partition_for

_NEIGHBOURS = 4  # on each side, which is enough to see whether a value is tied


def weighted_thresholds(
    promise: Guarantee, conformity: np.ndarray, weights: np.ndarray, new_weights: Sequence[float]
) -> list[float]:
    """For each weight that a new row may have: the highest threshold that covers enough of the weight, or -inf."""
    order = conformity.argsort()
    # As whole numbers, weights add up alike in any order, and equal ones count exactly as rows do.
    exponent = 62 - len(weights).bit_length() - math.frexp(weights.max())[1]
    rising, missed = conformity[order], np.ldexp(weights[order], exponent).round().astype(np.int64).cumsum()
    total, covered, found = int(missed[-1]), 1 - as_typed(promise.error), {}
    for weight in set(new_weights):
        new = round(min(math.ldexp(weight, exponent), 2.0**200)) if promise.kind == "marginal" else 0
        if (allowed := math.floor(total - covered * (total + new))) < 0:
            found[weight] = -math.inf
            continue
        place = int(missed.searchsorted(allowed, "right"))
        found[weight] = clear_of_ties(
            float(rising[place]), rising[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS + 1]
        )
    return [found[weight] for weight in new_weights]


@dataclass(frozen=True)
class WeightedClasses(ClassThresholds):
    """The bound is on all rows together. Each label has its own threshold, since a new row would have its weight."""

    class_weight: tuple[float, ...] | dict[str, float]

    def check(self, batch: Batch) -> None:
        super().check(batch)
        self.weights(batch.rows.shape[-1])

    def weights(self, classes: int) -> np.ndarray:
        if not isinstance(given := self.class_weight, dict):
            if len(given) != classes:
                text = f"$class_weight has {len(given)} weights, and the scores have {classes} classes"
                raise ValueError(Message(f"{text}; give one for each class[[, or check $dim]]."))
            return np.array(given, np.float64)
        named, weights = Classes.headed(self.class_names or ()), np.ones(classes)
        for name, weight in given.items():
            index = named.index(name)
            index = parse_whole_number(name) if index is None and not named.are_numbers else index
            if index not in range(classes):
                cause = named.why_not(name) if named else f"is not the number of one of the {classes} classes"
                raise ValueError(Message(f"In $class_weight, {escaped(f'{name!r} {cause}')}."))
            weights[index] = weight
        return weights


def weighted_partition(
    class_weight: Any, per_class: bool, per_stratum: int | None, per_difficulty: int | None
) -> Partition:
    partition = partition_for(per_class, per_stratum, per_difficulty)
    refuse_conflicts(class_weight=class_weight, **partition.keywords())
    return partition if class_weight is None else WeightedClasses(class_weight)
