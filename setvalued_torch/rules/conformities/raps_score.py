"""The conformity of RAPS: that of APS, less a penalty for each rank beyond the free ones."""

from dataclasses import dataclass

import numpy as np

from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules.conformities.aps_score import APSScore
from setvalued_torch.rules.guarantee import Guarantee

TUNING_SHARE = 0.2
PENALTIES = (0.01, 0.001, 0.1, 0.2, 0.5)  # the first wins a draw, as when there are too few rows to tell


@dataclass(frozen=True)
class RAPSScore(APSScore):
    penalty: float | None
    k_reg: int | None

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        penalty = Penalty(numbers["penalty"], numbers["k_reg"]) if numbers else None
        return super().completed(recipe, numbers)._replace(penalty=penalty)

    def tuned(self, rows: Sample, recipe: Recipe, guarantee: Guarantee) -> tuple[State, Sample]:
        """The candidate with the smallest sets on a share of the rows, each at its own threshold; and the rest."""
        tuning, rest = rows.split(TUNING_SHARE, self.seed)
        weights = PENALTIES if self.penalty is None else (self.penalty,)
        if tuning.count == 0:
            return {"penalty": weights[0], "k_reg": 1 if self.k_reg is None else self.k_reg}, rest
        measured = tuning.map(lambda block: self.measure(block, recipe)).columns()
        top_k = min(rows.classes, -guarantee.quantile(-measured[2]))  # the least k whose top-k would do
        free_ranks = sorted({1, int(top_k)}) if self.k_reg is None else [self.k_reg]
        candidates = [{"penalty": weight, "k_reg": free} for free in free_ranks for weight in weights]
        recipes = [self.completed(recipe, candidate) for candidate in candidates]
        thresholds = [guarantee.quantile(self.of_true_labels(measured, each, rows.classes)[0]) for each in recipes]
        recipes = [each._replace(threshold=threshold) for each, threshold in zip(recipes, thresholds, strict=True)]
        sizes = np.zeros(len(recipes), dtype=np.int64)
        for scores, *_ in tuning:
            noise = scores.new_ones(len(scores)) * (0.5 if self.randomized else 1.0)
            sizes += [int(label_sets(scores, each, -1, noise).count_nonzero()) for each in recipes]
        return candidates[int(tuning.ranks.sum(sizes).argmin())], rest
