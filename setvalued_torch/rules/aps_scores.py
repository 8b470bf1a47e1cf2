"""The conformities of APS and RAPS, which depend on a label's place in its row."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, Message
from setvalued_torch.fitting.random_draws import generator_for
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.inputs.batch import Block
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, conformity
from setvalued_torch.kernels.blocks import cut
from setvalued_torch.kernels.noise import row_digests
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets, label_standing
from setvalued_torch.rules.conformities import Probability
from setvalued_torch.rules.guarantee import Guarantee

ROWS_AT_ONCE = 2**16  # so that the temporaries stay in the cache


@dataclass(frozen=True)
class APSScore(Probability):
    randomized: bool
    seed: int
    least, most = -math.inf, None

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        # Summing a softmax keeps tails far below float32's step at 1, where only thresholds without noise lie.
        return recipe._replace(adaptive=True, total_is_one=self.randomized or not recipe.from_logits)

    def measure(self, block: Block, recipe: Recipe) -> Columns:
        assert block.labels is not None
        tail, probability, rank = label_standing(block.scores, block.labels, recipe)
        return tail, probability, rank.int(), block.labels.int(), block.noise

    def of_true_labels(self, measured: list[Any], recipe: Recipe, classes: int) -> tuple[np.ndarray, State]:
        tail, probability, rank, labels, noise = measured
        generator = generator_for(self.seed, probability, labels)
        if not self.randomized:
            noise = np.ones_like(probability)
        elif noise is None or np.isnan(noise).any():  # NaN where a batch came without noise
            # Dealt to the rows in an order of their own, so that the order of batches and ranks has no say.
            key = np.multiply(probability, -UNITS_IN_ONE / math.e, dtype=np.float64).astype(np.int64)
            key += tail
            key += rank * np.int64(classes)
            key += labels
            drawn = np.empty_like(probability)
            drawn[key.argsort()] = generator.random(len(key), dtype=np.float32)
            noise = drawn if noise is None else np.where(np.isnan(noise), drawn, noise)
            del key
        values = np.empty_like(probability)
        for rows in cut(values.shape, ROWS_AT_ONCE):
            values[rows] = conformity(tail[rows], probability[rows], rank[rows], noise[rows], recipe.penalty)
        values[rank <= recipe.min_size] = math.inf
        return values, {"draws": int(generator.integers(2**31))}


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


MOST_ROWS, ENTRIES_PER_BLOCK = 2048, 2**15
FEW_REPEATS = 10
NOTABLE_CHANCE = 0.003  # that two rows are equal. Its root, times about 0.3, is how far the error may stray


class RepeatWatch:
    category: type[UserWarning] = GuaranteeWarning

    def __init__(self) -> None:
        self._digests: list[int] = []

    def add(self, scores: Tensor, labels: Any) -> None:
        if len(self._digests) < MOST_ROWS:
            wanted = min(MOST_ROWS // 4, max(32, ENTRIES_PER_BLOCK // scores.shape[1]))
            self._digests += row_digests(scores[:: -(-len(scores) // wanted)]).tolist()

    def suspicion(self, class_names: Any = None) -> Message | None:
        rows, counts = len(self._digests), np.unique(self._digests, return_counts=True)[1]
        if rows - len(counts) < FEW_REPEATS or counts @ (counts - 1) < NOTABLE_CHANCE * rows * (rows - 1):
            return None
        return Message(
            f"About {counts[counts > 1].sum() / rows:.0%} of these rows have the very scores of another. One process "
            "draws different numbers for equal rows, but processes that each load the fit and answer one row would "
            "not, and could miss the bound. Answer many rows in each process[[, or give such processes $noise=, "
            "from random.SystemRandom().random() or from each request's identity]]."
        )
