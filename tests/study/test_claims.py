"""Each claim must be able to hold, to fail, and to be left open."""

import numpy as np
import pytest
import torch

from setvalued_torch.study import claims, sample_size, sweeps
from setvalued_torch.study.claims import FAILS, HOLDS, UNDECIDED
from setvalued_torch.study.pointwise import pointwise_experiment
from setvalued_torch.study.sample_size import SampleSizeResult, sample_size_experiment
from tests.study.made_up import calibrated, data_of


@pytest.mark.parametrize(
    ("wins", "losses", "verdict"),
    [(0, 0, UNDECIDED), (5, 0, UNDECIDED), (6, 0, HOLDS), (9, 3, UNDECIDED), (10, 2, HOLDS), (39, 61, FAILS)],
)
def test_the_sign_test_agrees_with_the_binomial_tables(wins, losses, verdict):
    assert claims.sign_test(wins, losses) == verdict


def test_many_comparisons_need_more_evidence():
    assert claims.sign_test(39, 61, comparisons=20) == UNDECIDED


def against_top_k(data):
    return claims.average_size_beats_top_k(sweeps.top_k(data, [1, 2, 4]), sweeps.average_size(data, [1, 2, 4]))


def test_average_size_against_top_k():
    logits, labels = calibrated(4000)
    assert against_top_k(data_of(logits, labels)).verdict == HOLDS
    assert against_top_k(data_of(logits[:24], labels[:24])).verdict == UNDECIDED
    # The same ranking, but sure of the doubtful rows and unsure of the plain ones.
    assert against_top_k(data_of(logits / logits.var(1, keepdims=True) * 5, labels)).verdict == FAILS


def test_a_failure_by_ties_says_so():
    logits, labels = calibrated(4000)
    kept = torch.from_numpy(logits).masked_fill(torch.from_numpy(logits < logits.max(1, keepdims=True) - 0.5), -np.inf)
    claim = against_top_k(data_of(kept, labels))
    assert claim.verdict == FAILS
    assert "budget unspent" in claim.evidence


def test_temperature():
    logits, labels = calibrated(6000, 20)

    def claim(scale, rows_per_class=150):
        data = data_of(logits * scale, labels)
        return claims.temperature_helps(pointwise_experiment(data), rows_per_class, data.temperature)

    assert claim(3).verdict == HOLDS
    assert claim(1 / 3).verdict == FAILS
    assert "underconfident" in claim(1 / 3).evidence
    assert claim(3, rows_per_class=19).verdict == UNDECIDED
    assert "Too few rows per class" in claim(3, rows_per_class=19).evidence


def test_which_threshold_settles_faster():
    assert claims.size_settles_faster(sample_size_experiment(data_of(*calibrated(4000)))).verdict == HOLDS

    def verdict(size_spreads):
        size = [
            SampleSizeResult(sample_size.SIZE, 5, 10 + i, 0, 0, 5, 5 * spread) for i, spread in enumerate(size_spreads)
        ]
        error = [SampleSizeResult(sample_size.PLUGIN, 0.05, row.rows, 0.05, 0.05 * 0.2, 0, 0) for row in size]
        return claims.size_settles_faster(size + error).verdict

    assert [verdict([0.1] * 12), verdict([0.3] * 12), verdict([0.1, 0.3] * 6)] == [HOLDS, FAILS, UNDECIDED]
