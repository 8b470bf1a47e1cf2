"""Can the probabilities be trusted?"""

from typing import NamedTuple

import numpy as np

from setvalued_torch.evaluation.drawing import draw_reliability
from setvalued_torch.evaluation.probability_quality import BINS
from setvalued_torch.study.classifier_quality import reliability
from setvalued_torch.study.data import StudyData
from setvalued_torch.study.experiment import Experiment


class ReliabilityBin(NamedTuple):
    variant: str
    low: float
    high: float
    rows: int
    confidence: float
    accuracy: float


def run(data: StudyData) -> Experiment:
    variants = reliability(data)
    table = [
        ReliabilityBin(variant, place / BINS, (place + 1) / BINS, round(rows), confidence / rows, hits / rows)
        for variant, bins in variants.items()
        for place, (rows, confidence, hits) in enumerate(np.transpose(bins).tolist())
        if rows
    ]
    return Experiment(
        "Can the probabilities be trusted?",
        "Accuracy against the probability of the best label, and the rows in each bin. "
        "Below the diagonal, the classifier is overconfident. A point that stands for few rows is mostly noise.",
        table,
        lambda figure, _: draw_reliability(figure, variants),
    )
