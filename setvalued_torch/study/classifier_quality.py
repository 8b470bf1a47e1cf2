"""How good the classifier is before any rule: its accuracy, and how far its probabilities can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.study.pointwise import RAW, TEMPERED
from setvalued_torch.study.ranking import Ranking
from setvalued_torch.study.trial import Trial

_BINS = 15
_IMAGENET_VALIDATION_ROWS = 50_000
# torchvision's figures for ResNet-152: top-1 and top-5.
_PUBLISHED = {"IMAGENET1K_V1": (0.78312, 0.94046), "IMAGENET1K_V2": (0.82284, 0.96002)}


class ReliabilityBin(NamedTuple):
    variant: str
    low: float
    high: float
    rows: int
    confidence: float
    accuracy: float


class Quality(NamedTuple):
    """Accuracy is over both halves, and calibration error over the measuring half."""

    top1: float
    top5: float
    published_top1: float | None
    published_top5: float | None
    temperature: float
    calibration_error_raw: float
    calibration_error_tempered: float


def reliability(trial: Trial) -> list[ReliabilityBin]:
    return _bins(RAW, trial.raw.measuring) + _bins(TEMPERED, trial.tempered.measuring)


def classifier_quality(trial: Trial, bins: list[ReliabilityBin], provenance: Mapping[str, Any]) -> Quality:
    ranks = np.concatenate([ranking.ranks for ranking in trial.raw])
    run = (provenance.get("model"), provenance.get("dataset"), len(ranks))
    is_full_run = run == ("resnet152", "ImageNet", _IMAGENET_VALIDATION_ROWS)
    published = _PUBLISHED.get(str(provenance.get("weights"))) if is_full_run else None
    published_top1, published_top5 = published or (None, None)

    def calibration_error(variant: str) -> float:
        gaps = (row.rows * abs(row.accuracy - row.confidence) for row in bins if row.variant == variant)
        return sum(gaps) / len(trial.measuring)

    return Quality(
        float((ranks <= 1).mean()),
        float((ranks <= 5).mean()),
        published_top1,
        published_top5,
        trial.temperature,
        calibration_error(RAW),
        calibration_error(TEMPERED),
    )


def _bins(variant: str, ranking: Ranking) -> list[ReliabilityBin]:
    which = (np.ceil(ranking.confidence * _BINS).astype(int) - 1).clip(0, _BINS - 1)
    rows, confidence, hits = (
        np.bincount(which, weights, _BINS).tolist() for weights in (None, ranking.confidence, ranking.ranks == 1)
    )
    return [
        ReliabilityBin(variant, i / _BINS, (i + 1) / _BINS, rows[i], confidence[i] / rows[i], hits[i] / rows[i])
        for i in range(_BINS)
        if rows[i]
    ]
