"""Regularised adaptive prediction sets (Angelopoulos, Bates, Malik and Jordan, 2021)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from setvalued_torch.checks.arguments import number, whole
from setvalued_torch.checks.inputs import Block
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules.aps import APS

TUNING_SHARE = 0.2
PENALTIES = (0.01, 0.001, 0.1, 0.2, 0.5)  # the first wins a draw, as when there are too few rows to tell


class RAPS(APS):
    """`APS` with `penalty` · max(0, rank − `k_reg`) added to each score, which cuts the long tails.

    Ranks start at 1. Whichever of the two is left out is tuned for small sets, on a random fifth of the
    calibration rows that the threshold then does not use.

    >>> rows = [[0.5, 0.375, 0.125]] * 3
    >>> RAPS(0.25, penalty=0.5, k_reg=1, randomized=False, from_logits=False).fit(rows, [0, 0, 1]).threshold
    1.375
    """

    def __init__(
        self,
        error: float,
        *,
        penalty: float | None = None,
        k_reg: int | None = None,
        guarantee: str = "marginal",
        delta: float = 0.05,
        per_class: bool = False,
        randomized: bool = True,
        seed: int = 0,
        min_size: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(
            error,
            guarantee=guarantee,
            delta=delta,
            per_class=per_class,
            randomized=randomized,
            seed=seed,
            min_size=min_size,
            dim=dim,
            from_logits=from_logits,
            ignore_index=ignore_index,
        )
        self._given_penalty = None if penalty is None else number("penalty", penalty, zero=True)
        self._given_k_reg = None if k_reg is None else whole("k_reg", k_reg, 0)
        self._fitted |= {"penalty": math.nan, "k_reg": math.nan}

    @property
    def penalty(self) -> float | None:
        """As given, or as tuned; None until then."""
        return self._fitted["penalty"] if self._classes else self._given_penalty

    @property
    def k_reg(self) -> int | None:
        """As given, or as tuned; None until then."""
        return int(self._fitted["k_reg"]) if self._classes else self._given_k_reg

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"penalty": self._given_penalty, "k_reg": self._given_k_reg}

    def _recipe_from(self, fitted: State) -> Recipe:
        return super()._recipe_from(fitted)._replace(penalty=Penalty(fitted["penalty"], fitted["k_reg"]))

    def _summariser(self) -> Callable[[Block], Columns] | None:
        return None if None in (self._given_penalty, self._given_k_reg) else self._summarise

    def _threshold_from(self, sample: Sample) -> State:
        if self._given_penalty is None or self._given_k_reg is None:
            tuning, rest = sample.split(int(sample.count * TUNING_SHARE), self.seed)
            penalty, sample = self._tuned(tuning), rest.map(self._summarise)
        else:
            penalty = Penalty(self._given_penalty, self._given_k_reg)
        return self._threshold_with(penalty, sample) | {"penalty": penalty.weight, "k_reg": penalty.free_ranks}

    def _tuned(self, tuning: Sample) -> Penalty:
        """The candidate with the smallest sets on the tuning rows, each at its own threshold."""
        weights = PENALTIES if self._given_penalty is None else (self._given_penalty,)
        if tuning.count == 0:
            return Penalty(weights[0], 1 if self._given_k_reg is None else self._given_k_reg)
        standing = self._standing(tuning.map(self._summarise))
        top_k = min(tuning.classes, -self._guarantee.quantile(-standing.rank))  # the least k whose top-k would do
        free_ranks = sorted({1, int(top_k)}) if self._given_k_reg is None else [self._given_k_reg]
        candidates = [Penalty(weight, free) for free in free_ranks for weight in weights]
        recipes = [
            self._bounds()._replace(
                threshold=self._guarantee.quantile(self._conformity(standing, penalty)), penalty=penalty
            )
            for penalty in candidates
        ]
        sizes = np.zeros(len(recipes), dtype=np.int64)
        for scores, *_ in tuning:
            noise = scores.new_ones(len(scores)) * (0.5 if self.randomized else 1.0)
            sizes += [int(label_sets(scores, recipe, -1, noise).count_nonzero()) for recipe in recipes]
        return candidates[int(tuning.pool.sum(sizes).argmin())]
