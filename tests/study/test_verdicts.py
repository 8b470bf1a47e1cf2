"""Each of the paper's claims must be able to hold, to fail, and to be left open."""

import numpy as np
import pytest
import torch

from setvalued_torch.study.experiment import FAILS, HOLDS, UNDECIDED
from setvalued_torch.study.experiments import by_class, error_bound, plane, pointwise, sample_size, size_bound
from tests.study.made_up import calibrated, data_of, noise

LOGITS, LABELS = calibrated(6000, 20)


def verdicts(experiment, *scores, **settings):
    return [claim.verdict for claim in experiment.run(data_of(*scores, **settings)).claims]


def test_the_point_wise_bound():
    assert verdicts(pointwise, 3 * LOGITS, LABELS, train_size=2000) == [HOLDS, HOLDS, HOLDS]
    assert verdicts(pointwise, LOGITS / 3, LABELS) == [FAILS, UNDECIDED, UNDECIDED]
    biased = LOGITS - 6 * np.float32(np.arange(20) < 5)  # No temperature mends a bias against some classes.
    assert verdicts(pointwise, biased, LABELS, train_size=200_000)[2] == FAILS
    assert verdicts(pointwise, biased / 6, LABELS)[1] == FAILS
    for claim in pointwise.run(data_of(3 * LOGITS[:600], LABELS[:600], train_size=2000, zoom=0.2)).claims:
        assert (claim.verdict, claim.evidence[:22]) == (UNDECIDED, "Too few rows per class")


def test_a_size_settles():
    assert verdicts(sample_size, LOGITS, LABELS) == [HOLDS]
    assert verdicts(sample_size, LOGITS[:400], LABELS[:400]) == [UNDECIDED]
    # One row in a hundred is nearly flat, and takes most of the labels that a sample may give out.
    logits, labels = calibrated(1500, 300)
    scales = np.where(np.arange(1500) % 100, 30, 0.01).astype(np.float32)
    assert verdicts(sample_size, logits * scales[:, None], labels, size=3, swapped=True) == [FAILS]


@pytest.mark.parametrize("seed", range(5))
def test_on_noise_a_size_does_not_settle_faster_and_does_not_beat_top_k(seed):
    scores = noise(2000, 10, seed)
    assert verdicts(sample_size, *scores) == verdicts(size_bound, *scores) == [UNDECIDED]


def test_average_size_against_top_k():
    assert verdicts(size_bound, LOGITS, LABELS) == [HOLDS]
    assert verdicts(size_bound, LOGITS[:24], LABELS[:24]) == [UNDECIDED]
    # The same ranking, but sure of the doubtful rows and unsure of the plain ones.
    assert verdicts(size_bound, LOGITS / LOGITS.var(1, keepdims=True) * 5, LABELS) == [FAILS]


def test_a_failure_by_ties_says_so():
    kept = np.where(LOGITS.max(1, keepdims=True) - 0.5 > LOGITS, -np.inf, LOGITS)
    (claim,) = size_bound.run(data_of(kept, LABELS)).claims
    assert claim.verdict == FAILS
    assert "budget unspent" in claim.evidence


def test_the_two_errors():
    assert verdicts(error_bound, *noise(1000, 100)) == [FAILS, HOLDS, FAILS]
    sure = 50 * LOGITS
    assert verdicts(error_bound, sure, torch.from_numpy(sure).argmax(1))[:2] == [HOLDS, FAILS]


def test_the_plane():
    assert verdicts(plane, *calibrated(30_000, 20)) == [HOLDS, FAILS, FAILS]
    assert verdicts(plane, LOGITS / LOGITS.var(1, keepdims=True) * 5, LABELS) == [FAILS, HOLDS, FAILS]


def test_classes_with_more_errors_get_larger_sets():
    def with_doubtful_classes(margins, scales):
        logits, labels = noise(6000, 10)
        logits[np.arange(6000), labels] += np.float32(margins)[labels % 2]
        return logits * np.float32(scales)[labels % 2, None], labels

    assert verdicts(by_class, *with_doubtful_classes([1, 4], [1, 1]))[0] == HOLDS
    assert verdicts(by_class, *with_doubtful_classes([1, 1], [0.3, 3]))[0] == FAILS  # sure, and often wrong
    assert verdicts(by_class, *noise(6000, 10))[0] == UNDECIDED
    assert verdicts(by_class, LOGITS[:300], LABELS[:300]) == [UNDECIDED, UNDECIDED]
