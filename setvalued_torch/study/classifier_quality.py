"""How good the classifier is before any rule: its accuracy, and how far its probabilities can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.evaluation.probability_quality import Reliability, binned
from setvalued_torch.kernels.sets import label_ranks
from setvalued_torch.study.data import RAW, TEMPERED, StudyData

_IMAGENET_VALIDATION_ROWS = 50_000
# torchvision's figures for ResNet-152: top-1 and top-5.
_PUBLISHED = {"IMAGENET1K_V1": (0.78312, 0.94046), "IMAGENET1K_V2": (0.82284, 0.96002)}


class ClassifierQuality(NamedTuple):
    """Accuracy is over all rows, and calibration error over the measured ones."""

    top1: float
    top5: float
    published_top1: float | None
    published_top5: float | None
    temperature: float
    calibration_error_raw: float
    calibration_error_tempered: float


def reliability(data: StudyData) -> dict[str, Reliability]:
    is_right = data.stacked(lambda split: split.raw.ranks == 1)
    confidences = {
        RAW: data.stacked(lambda split: split.raw.confidence),
        TEMPERED: data.stacked(lambda split: split.tempered.confidence),
    }
    repeats = len(is_right) / data.measured_rows  # A row counts once, however many splits have measured it.
    return {
        variant: Reliability(*np.divide(binned(confidence, is_right), repeats))
        for variant, confidence in confidences.items()
    }


def classifier_quality(data: StudyData, provenance: Mapping[str, Any]) -> ClassifierQuality:
    ranks = np.append(label_ranks(data.fitting.scores, data.fitting.labels).numpy(), data.splits[0].raw.ranks)
    bins = reliability(data)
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
