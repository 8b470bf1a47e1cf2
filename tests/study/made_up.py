"""Scores with known properties, for the tests of the study and of the commands."""

import numpy as np
import torch

from setvalued_torch.study.data import StudyData
from setvalued_torch.study.rule_flags import fit_messages
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.splits import Half


def calibrated(rows=600, classes=8, seed=0):
    """Logits of varied doubt, and labels drawn from their softmax."""
    generator = np.random.default_rng(seed)
    logits = generator.normal(size=(rows, classes)) * generator.uniform(0.5, 6, size=(rows, 1))
    return logits.astype(np.float32), (logits + generator.gumbel(size=logits.shape)).argmax(1)


def noise(rows, classes, seed=0):
    """Logits that say nothing of the labels."""
    generator = np.random.default_rng(seed)
    return generator.normal(size=(rows, classes)).astype(np.float32), generator.integers(classes, size=rows)


def data_of(scores, labels, from_logits=True, *, swapped=False, class_counts=None, strata=None, **settings):
    """The first half of the rows fits, and the second measures. With `swapped`, a second split does the reverse."""
    scores, labels = torch.as_tensor(scores), torch.as_tensor(labels)
    whole_file = {"class_counts": class_counts, "n_strata": None if strata is None else int(strata.max()) + 1}
    first, second = (
        Half(
            scores[rows], labels[rows], None, from_logits, rows, None if strata is None else strata[rows], **whole_file
        )
        for rows in np.array_split(np.arange(len(labels)), 2)
    )
    top1_error = float((scores.argmax(1) != labels).double().mean())
    with fit_messages():  # As in the study, which turns the warnings of a temperature on noise into cautions.
        return StudyData([(first, second), (second, first)][: 1 + swapped], StudySettings(**settings), top1_error)
