"""How good the classifier is before any rule: its accuracy, and how far its probabilities can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.evaluation.probability_quality import BINS, Reliability, binned
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.pointwise import RAW, TEMPERED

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


class ClassifierQuality(NamedTuple):
    """Accuracy is over both halves, and calibration error over the measuring half."""

    top1: float
    top5: float
    published_top1: float | None
    published_top5: float | None
    temperature: float
    calibration_error_raw: float
    calibration_error_tempered: float


def reliability(data: StudyData) -> dict[str, Reliability]:
    rankings = {RAW: data.raw.measuring, TEMPERED: data.tempered.measuring}
    return {variant: binned(ranking.confidence, ranking.ranks == 1) for variant, ranking in rankings.items()}


def classifier_quality(
    data: StudyData, bins: Mapping[str, Reliability], provenance: Mapping[str, Any]
) -> ClassifierQuality:
    ranks = np.concatenate([ranking.ranks for ranking in data.raw])
    run = (provenance.get("model"), provenance.get("dataset"), len(ranks))
    is_full_run = run == ("resnet152", "ImageNet", _IMAGENET_VALIDATION_ROWS)
    published = _PUBLISHED.get(str(provenance.get("weights"))) if is_full_run else None
    published_top1, published_top5 = published or (None, None)
    return ClassifierQuality(
        float((ranks <= 1).mean()),
        float((ranks <= 5).mean()),
        published_top1,
        published_top5,
        data.temperature,
        bins[RAW].error,
        bins[TEMPERED].error,
    )


def reliability_table(variants: Mapping[str, Reliability]) -> list[ReliabilityBin]:
    return [
        ReliabilityBin(variant, place / BINS, (place + 1) / BINS, int(rows), confidence / rows, hits / rows)
        for variant, bins in variants.items()
        for place, (rows, confidence, hits) in enumerate(np.transpose(bins).tolist())
        if rows
    ]
