"""Scores with a sigmoid for each label, and the definitions of the two shares."""

import numpy as np
import torch

from tests.catalogue import seeded


def tagged(*shape, seed=0, ties=False):
    """Logits, mostly negative, and labels drawn from their sigmoids."""
    generator = seeded(seed)
    logits = torch.randn(shape, generator=generator) * 2.5 - 1.5
    logits = logits.round() if ties else logits
    return logits, (torch.rand(shape, generator=generator) < logits.sigmoid()).long()


def missed_shares(sets, labels):
    """For each input, along the first dimension, that has a true label."""
    sets, labels = (np.asarray(each).reshape(len(each), -1) for each in (sets, labels))
    true = (labels == 1).sum(1)
    return ((labels == 1) & ~sets).sum(1)[true > 0] / true[true > 0]


def false_shares(sets, labels):
    sets, labels = (np.asarray(each).reshape(len(each), -1) for each in (sets, labels))
    is_known = (labels == 0) | (labels == 1)
    return ((sets & (labels == 0)).sum(1) / (sets & is_known).sum(1).clip(1))[is_known.any(1)]
