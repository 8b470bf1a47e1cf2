"""Fit the threshold to the best F-beta score."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
from torch import Tensor

from setvalued_torch.checks.arguments import as_typed, number
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.selection import Survivors, first_values
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, probabilities_of
from setvalued_torch.rules.rule import ThresholdRule


class FBeta(ThresholdRule):
    """The best F_β = (1 + β²)(1 − error) / (β² + mean size). The fit needs no labels.

    θ is the root of β²θ = mean over rows of Σ (p − θ)₊. A larger `beta` buys coverage with size.

    >>> FBeta(1.0, from_logits=False).fit([[0.75, 0.125, 0.125]]).threshold
    0.375
    """

    def __init__(self, beta: float = 1.0, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self.beta = number("beta", beta)

    def _threshold_from(self, sample: Sample) -> State:
        def probabilities() -> Iterator[Tensor]:
            return (probabilities_of(block[0], self.from_logits) for block in sample)

        weight = as_typed(self.beta) ** 2
        first = first_values(probabilities).astype(np.float64)
        guess = _root([first], weight * len(first) / sample.classes, Pool(sync=False)) if len(first) else 1.0
        bound = min(sample.pool.gather(guess)) / 2
        # Leaving out values can only lower the root, so a root under the bound is itself a safe bound.
        while (root := _root(Survivors(probabilities, bound), weight * sample.count, sample.pool)) < bound:
            bound = root / 2
        return {"threshold": root}


def _root(values: Iterable[np.ndarray], weight: Fraction, pool: Pool) -> float:
    """Solve weight · θ = Σ (value − θ)₊. Both sides are piecewise linear, so Newton's steps end exactly."""
    root = 0.0
    while True:
        count = mass = 0
        for part in values:
            units = (part[part > root] * UNITS_IN_ONE).astype(np.int64)
            count += len(units)
            # The sums of the two halves cannot overflow.
            mass += (int((units >> 30).sum()) << 30) + int((units & (2**30 - 1)).sum())
        step = float(Fraction(pool.sum(mass), UNITS_IN_ONE) / (weight + pool.sum(count)))
        if step <= root:
            return root
        root = step
