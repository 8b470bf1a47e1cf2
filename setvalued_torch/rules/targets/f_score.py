"""Fit the threshold to the best F-beta score."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.selection import Candidates, first_values
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.spec import Target


@dataclass(frozen=True)
class FScore(Target):
    beta: float

    def find_threshold(self, sample: Sample, recipe: Recipe) -> float:
        weight = as_typed(self.beta) ** 2
        first = first_values(sample, recipe).astype(np.float64)
        guess = _root([first], weight * len(first) / sample.classes, Ranks(sync=False)) if len(first) else 1.0
        bound = min(sample.ranks.gather(guess)) / 2
        # Leaving out values can only lower the root, so a root under the bound is itself a safe bound.
        while (root := _root(Candidates(sample, recipe, bound), weight * sample.count, sample.ranks)) < bound:
            bound = root / 2
        return root


def _root(values: Iterable[np.ndarray], weight: Fraction, ranks: Ranks) -> float:
    """Solve weight · θ = Σ (value − θ)₊. Both sides are piecewise linear, so Newton's steps end exactly."""
    root = 0.0
    while True:
        count = mass = 0
        for part in values:
            units = (part[part > root] * UNITS_IN_ONE).astype(np.int64)
            count += len(units)
            # The sums of the two halves cannot overflow.
            mass += (int((units >> 30).sum()) << 30) + int((units & (2**30 - 1)).sum())
        step = float(Fraction(ranks.sum(mass), UNITS_IN_ONE) / (weight + ranks.sum(count)))
        if step <= root:
            return root
        root = step
