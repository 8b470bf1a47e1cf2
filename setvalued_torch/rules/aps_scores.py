"""The conformities of APS and RAPS, which depend on a label's place in its row."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from setvalued_torch.errors import Doubt, GuaranteeWarning, Message
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.random_draws import generator_for
from setvalued_torch.fitting.sample import Columns, Sample
from setvalued_torch.fitting.state import AsNumber, stored
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, conformity
from setvalued_torch.kernels.blocks import cut
from setvalued_torch.kernels.noise import row_digests
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets, label_standing
from setvalued_torch.rules.conformities import Conformity, Measured
from setvalued_torch.rules.guarantee import Guarantee

ROWS_AT_ONCE = 2**16  # so that the temporaries stay in the cache
TUNING_SHARE = 0.2
PENALTIES = (0.01, 0.001, 0.1, 0.2, 0.5)  # the first wins a tie, as when there are too few rows to tell
MOST_ROWS, ENTRIES_PER_BLOCK = 2048, 2**15  # that the watch for equal rows looks at
FEW_REPEATS = 10
NOTABLE_CHANCE = 0.003  # that two rows are equal. Its root, times about 0.3, is how far the error may stray


@dataclass(frozen=True)
class APSScore(Conformity):
    """One minus the APS score: the mass ranked below a label, and a random share of its own probability."""

    randomized: bool
    seed: int
    columns = ("tail", "probability", "rank", "labels", "noise")
    witness = "probability"
    least = -math.inf

    @property
    def noise_seed(self) -> int | None:
        return self.seed if self.randomized else None

    @property
    def rank_penalty(self) -> Penalty | None:
        return None

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        return [RepeatWatch()] if self.randomized and first.beside.noise is None else []

    def for_fitting(self, recipe: Recipe) -> Recipe:
        # Summing a softmax keeps tails far below float32's step at 1, where only thresholds without noise lie.
        return recipe._replace(adaptive=True, total_is_one=self.randomized or not recipe.from_logits)

    def measure(self, block: Block, recipe: Recipe) -> Columns:
        labels, noise = block.beside.labels, block.beside.noise
        tail, probability, rank = label_standing(block.scores, labels, recipe)
        return {"tail": tail, "probability": probability, "rank": rank.int(), "labels": labels.int(), "noise": noise}

    def of_true_labels(self, columns: Columns, recipe: Recipe, classes: int) -> Measured:
        tail, probability, rank = columns["tail"], columns["probability"], columns["rank"]
        generator = generator_for(self.seed, probability, columns["labels"])
        noise = _noise_of(columns, generator, classes) if self.randomized else np.ones_like(probability)
        values = np.empty_like(probability)
        for rows in cut(values.shape, ROWS_AT_ONCE):
            values[rows] = conformity(tail[rows], probability[rows], rank[rows], noise[rows], self.rank_penalty)
        values[rank <= recipe.min_size] = math.inf
        return Measured(values, first_draw=int(generator.integers(2**31)))


def _noise_of(columns: Columns, generator: np.random.Generator, classes: int) -> np.ndarray:
    """The noise that came with the rows, and draws for those without. A batch without noise left NaN."""
    given, probability = columns["noise"], columns["probability"]
    if given is not None and not np.isnan(given).any():
        return given
    # The draws go to the rows in sorted order, so that the order of batches and ranks does not matter.
    key = np.multiply(probability, -UNITS_IN_ONE / math.e, dtype=np.float64).astype(np.int64)
    key += columns["tail"]
    key += columns["rank"] * np.int64(classes)
    key += columns["labels"]
    drawn = np.empty_like(probability)
    drawn[key.argsort()] = generator.random(len(key), dtype=np.float32)
    return drawn if given is None else np.where(np.isnan(given), drawn, given)


@dataclass(frozen=True)
class RAPSScore(APSScore):
    """The same, less a `penalty` for each rank beyond `k_reg`. The fit chooses whichever of the two is None."""

    penalty: float | None = stored()
    k_reg: int | None = stored()

    @property
    def rank_penalty(self) -> Penalty | None:
        return None if self.penalty is None or self.k_reg is None else Penalty(self.penalty, self.k_reg)

    @property
    def needs_tuning(self) -> bool:
        return self.rank_penalty is None

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"penalty": (), "k_reg": ()}

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return recipe._replace(penalty=Penalty(as_number(self.penalty), as_number(self.k_reg)))

    def tuned(self, rows: Sample, recipe: Recipe, guarantee: Guarantee) -> tuple[Self, Sample]:
        """The candidate with the smallest sets on a share of the rows, each at its own threshold."""
        tuning, rest = rows.split(TUNING_SHARE, self.seed)
        weights = PENALTIES if self.penalty is None else (self.penalty,)
        if tuning.count == 0:
            return replace(self, penalty=weights[0], k_reg=1 if self.k_reg is None else self.k_reg), rest
        columns = tuning.map(lambda block: self.measure(block, recipe)).columns()
        top_k = min(rows.classes, -guarantee.quantile(-columns["rank"]))  # the least k whose top-k would do
        free_ranks = sorted({1, int(top_k)}) if self.k_reg is None else [self.k_reg]
        candidates = [replace(self, penalty=weight, k_reg=free) for free in free_ranks for weight in weights]
        recipes = []
        for candidate in candidates:
            threshold = guarantee.quantile(candidate.of_true_labels(columns, recipe, rows.classes).conformity)
            recipes.append(recipe._replace(penalty=candidate.rank_penalty, threshold=threshold))
        sizes = np.zeros(len(recipes), dtype=np.int64)
        for scores, _ in tuning:
            noise = scores.new_ones(len(scores)) * (0.5 if self.randomized else 1.0)
            sizes += [int(label_sets(scores, each, -1, noise).count_nonzero()) for each in recipes]
        return candidates[int(tuning.ranks.sum(sizes).argmin())], rest


class RepeatWatch:
    """Notices many equal rows, which get equal noise from processes that each answer a single row."""

    def __init__(self) -> None:
        self._digests: list[int] = []

    def add(self, scores: Tensor, labels: Any) -> None:
        if len(self._digests) < MOST_ROWS:
            wanted = min(MOST_ROWS // 4, max(32, ENTRIES_PER_BLOCK // scores.shape[1]))
            self._digests = self._digests + row_digests(scores[:: -(-len(scores) // wanted)]).tolist()

    def suspicion(self, class_names: Any = None) -> Doubt | None:
        rows, counts = len(self._digests), np.unique(self._digests, return_counts=True)[1]
        if rows - len(counts) < FEW_REPEATS or counts @ (counts - 1) < NOTABLE_CHANCE * rows * (rows - 1):
            return None
        text = Message(
            f"About {counts[counts > 1].sum() / rows:.0%} of these rows have the very scores of another. One process "
            "draws different numbers for equal rows, but processes that each load the fit and answer one row would "
            "not, and could miss the bound. Answer many rows in each process[[, or give such processes $noise=, "
            "from random.SystemRandom().random() or from each request's identity]]."
        )
        return Doubt(text, GuaranteeWarning)
