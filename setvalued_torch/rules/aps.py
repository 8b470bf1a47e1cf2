"""Adaptive prediction sets (Romano, Sesia and Candès, 2020)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.checks.arguments import flag, whole
from setvalued_torch.checks.inputs import Array, Block, checked_noise, per_row, usable
from setvalued_torch.fitting.chance import generator_for
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.arithmetic import (
    UNITS_IN_ONE,
    at_label,
    conformity,
    probabilities_of,
    widened,
    working_type,
)
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced
from setvalued_torch.kernels.noise import uniform_noise
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules.error_rule import ErrorRule
from setvalued_torch.rules.prediction import Prediction


class Standing(NamedTuple):
    """Where each calibration row's true label stands in that row."""

    tail: np.ndarray
    probability: np.ndarray
    rank: np.ndarray
    labels: np.ndarray
    noise: np.ndarray
    first_draw: int
    """Where prediction starts in the seed's sequence of noise."""


def _is_for_onnx() -> bool:
    return torch.onnx.is_in_onnx_export()


# Dynamo would take the answer to be False. This is assume_constant_result, less its second of imports.
_is_for_onnx._dynamo_marked_constant = True  # type: ignore[attr-defined]


class APS(ErrorRule):
    """Sets that grow with a row's doubt, at a mean error of at most `error`. The fit needs labels.

    A label's score is the mass ranked above it plus u times its own probability, with one uniform u for
    each row, and the set holds the labels whose score is at most `threshold`. The rule draws u from its
    own `seed`, unless `noise=` gives it. `randomized=False` fixes u = 1, which makes far larger sets.
    `guarantee`, `delta`, `per_class` and `min_size` are those of `AverageError`.

    >>> rows = [[0.5, 0.375, 0.125]] * 3
    >>> rule = APS(0.25, from_logits=False).fit(rows, [0, 0, 1], noise=[0.5, 0.5, 0.5])
    >>> rule.threshold
    0.6875
    >>> rule(rows[:2], noise=[0.25, 0.75])
    tensor([[ True,  True, False],
            [ True, False, False]])
    """

    _size_arguments = ("min_size",)
    _draws: Tensor

    def __init__(
        self,
        error: float,
        *,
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
        super().__init__(error, guarantee, delta, per_class, dim, from_logits, ignore_index)
        self.randomized = flag("randomized", randomized)
        self.seed = whole("seed", seed, 0)
        self.min_size = whole("min_size", min_size, 0)
        with torch.inference_mode(False):
            self.register_buffer("_draws", torch.zeros((), dtype=torch.int64), persistent=False)

    @property
    def threshold(self) -> Any:
        """The highest score in a set: a float, or a tensor of one for each class with `per_class=True`."""
        return 1 - super().threshold

    def fit(self, logits: Array, labels: Array | None = None, noise: Array | None = None) -> Self:
        return self._fit(logits, labels, self._wanted(noise))

    def update(self, logits: Array, labels: Array | None = None, noise: Array | None = None) -> Self:
        return self._update(logits, labels, self._wanted(noise))

    def forward(self, logits: Array, noise: Array | None = None) -> Tensor:
        """The sets. With `noise`, one number in [0, 1] for each row, a row's set is repeatable."""
        scores, recipe = self._prepared(logits)
        return label_sets(scores, recipe, self.dim, self._noise_for(scores, self._wanted(noise)))

    def predict(self, logits: Array, noise: Array | None = None) -> Prediction:
        return self._predict(logits, lambda scores: self(scores, noise))

    def _wanted(self, noise: Array | None) -> Array | None:
        if noise is not None and not self.randomized:
            raise ValueError("randomized=False fixes u = 1; leave out noise, or pass randomized=True.")
        return noise

    def _noise_for(self, scores: Tensor, noise: Array | None) -> Tensor:
        if noise is not None:
            can_look = not is_traced() and (not isinstance(noise, Tensor) or is_plain_cpu(noise))
            given = checked_noise(noise, scores, self.dim) if can_look else per_row("noise", noise, scores, self.dim)
            return given.to(scores.device, working_type(scores))
        rows = scores.select(self.dim, 0)
        if not self.randomized:
            return torch.ones_like(rows, dtype=torch.float32)
        if is_traced() and _is_for_onnx():  # such a graph has no counter, but its runtime has a generator
            return torch.rand_like(rows, dtype=torch.float32)
        drawn = uniform_noise(self.seed, self._draws, rows.numel(), scores.device)
        self._draws.add_(rows.numel())
        return drawn.view(rows.shape)

    def _bounds(self) -> Recipe:
        # Summing a softmax keeps tails far below float32's step at 1, where only thresholds without noise lie.
        total_is_one = self.randomized or not self.from_logits
        return Recipe(self.from_logits, min_size=self.min_size, adaptive=True, total_is_one=total_is_one)

    def _summariser(self) -> Callable[[Block], Columns] | None:
        return self._summarise

    def _notices_unusable_rows(self) -> bool:
        return self.from_logits and self._summariser() is not None

    def _summarise(self, block: Block) -> Columns:
        scores, labels, noise = widened(block[0]), block[1], block[2]
        assert labels is not None
        probabilities = usable(probabilities_of(scores, self.from_logits))
        tail, _, rank = path_for(scores).label_standing(scores, labels, self._bounds())
        return tail, at_label(probabilities, labels).squeeze(-1), rank.int(), labels.int(), noise

    def _standing(self, summaries: Sample) -> Standing:
        tail, probability, rank, labels, noise = summaries.columns()
        generator = generator_for(self.seed, probability, labels)
        if not self.randomized:
            noise = np.ones_like(probability)
        elif noise is None or np.isnan(noise).any():  # NaN where a batch came without noise
            # Dealt to the rows in an order of their own, so that the order of batches and ranks has no say.
            key = tail - (probability.astype(np.float64) * (UNITS_IN_ONE / math.e)).astype(np.int64)
            key += rank.astype(np.int64) * summaries.classes + labels
            drawn = np.empty_like(probability)
            drawn[key.argsort()] = generator.random(len(key), dtype=np.float32)
            noise = drawn if noise is None else np.where(np.isnan(noise), drawn, noise)
        return Standing(tail, probability, rank, labels, noise, int(generator.integers(2**31)))

    def _conformity(self, standing: Standing, penalty: Penalty | None) -> np.ndarray:
        values = conformity(standing.tail, standing.probability, standing.rank, standing.noise, penalty)
        values[standing.rank <= self.min_size] = math.inf
        return values

    def _threshold_from(self, sample: Sample) -> State:
        return self._threshold_with(None, sample)

    def _threshold_with(self, penalty: Penalty | None, summaries: Sample) -> State:
        standing = self._standing(summaries)
        threshold = self._quantile(self._conformity(standing, penalty), standing.labels, summaries.classes)
        return {"threshold": threshold, "draws": standing.first_draw}

    def _state(self) -> State:
        # An exporter reads the state_dict while the counter is a tensor without a value.
        return {**super()._state(), "draws": 0 if is_traced() else int(self._draws)}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._draws.fill_(int(state["draws"]))
