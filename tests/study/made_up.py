"""Scores with known properties, for the tests of the study and of the commands."""

import numpy as np
import torch

from setvalued_torch.study.data import Half, StudyData
from setvalued_torch.study.settings import StudySettings


def calibrated(rows=600, classes=8, seed=0):
    """Logits of varied doubt, and labels drawn from their softmax."""
    generator = np.random.default_rng(seed)
    logits = generator.normal(size=(rows, classes)) * generator.uniform(0.5, 6, size=(rows, 1))
    return logits.astype(np.float32), (logits + generator.gumbel(size=logits.shape)).argmax(1)


def data_of(scores, labels, from_logits=True, votes=None, **settings):
    """The first half of the rows fits, and the second measures."""
    votes = (None, None) if votes is None else torch.as_tensor(votes).chunk(2)
    parts = zip(torch.as_tensor(scores).chunk(2), torch.as_tensor(labels).chunk(2), votes, strict=True)
    return StudyData(*(Half(*part, from_logits) for part in parts), StudySettings(**settings))
