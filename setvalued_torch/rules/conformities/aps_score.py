"""The conformity of APS: the mass from a label down the ranking, less a random share of its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from setvalued_torch.fitting.random_draws import generator_for
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.inputs.batch import Block
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, conformity
from setvalued_torch.kernels.blocks import cut
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_standing
from setvalued_torch.rules.conformities.probability import Probability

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
