"""Experiment 2: how much data does a threshold need?"""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from setvalued_torch.rules.average import AverageSize
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.sweeps import error_threshold

SIZE, PLUGIN, MARGINAL = "average size", "average error, plugin", "average error, marginal"
DRAWS = 10
_SAMPLE_SIZES = 12


class SampleSizeResult(NamedTuple):
    """What thresholds fitted on `rows` rows reach on the measuring half, over the draws."""

    rule: str
    bound: float
    rows: int
    error_mean: float
    error_std: float
    size_mean: float
    size_std: float


def sample_size_experiment(data: StudyData) -> list[SampleSizeResult]:
    available, measuring = len(data.fitting), data.raw.measuring
    fewest = min(max(10, data.rows_needed), available // 2)
    generator = np.random.default_rng([data.seed, 2])
    results = []
    for rows in np.unique(np.geomspace(fewest, available, _SAMPLE_SIZES).round().astype(int)).tolist():
        # With replacement, or the largest samples would all be the same rows, and seem to have no spread.
        draws = generator.integers(available, size=(DRAWS, rows))
        for rule, thresholds in _thresholds(data, draws).items():
            sizes = measuring.threshold_sizes(thresholds)
            error, size = measuring.misses(sizes).mean(0), sizes.mean(0)
            spread = map(float, (error.mean(), error.std(ddof=1), size.mean(), size.std(ddof=1)))
            results.append(SampleSizeResult(rule, data.size if rule == SIZE else data.error, rows, *spread))
    return results


def _thresholds(data: StudyData, draws: np.ndarray) -> dict[str, list[float]]:
    to_size = AverageSize(data.size, from_logits=data.from_logits)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The comparison table warns of ties.
        by_size = [to_size.fit(data.fitting.scores[rows]).threshold for rows in torch.from_numpy(draws)]
    samples = data.raw.fitting.label_probability[draws]
    return {
        SIZE: by_size,
        PLUGIN: [error_threshold(sample, data.error, "plugin") for sample in samples],
        MARGINAL: [error_threshold(sample, data.error, "marginal") for sample in samples],
    }
