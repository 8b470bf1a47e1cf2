"""A rule is advised over a simpler one only if it helps beyond chance."""

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.study import candidates
from setvalued_torch.study.advice import advise
from setvalued_torch.study.comparison import compare_rules
from setvalued_torch.study.experiments import answers
from tests.study.made_up import calibrated, data_of, noise

LOGITS, LABELS = calibrated(4000)
BIAS = np.float32([6, 0, 0, 0, 0, 0, 0, -6])


def advice_on(*scores, **options):
    data = data_of(*scores, swapped=True, **options)
    return advise(data, compare_rules(data))


@pytest.mark.parametrize("seed", range(3))
def test_on_noise_with_random_strata_and_even_counts_no_keyword_is_advised(seed):
    more = {"strata": torch.arange(2000) % 4, "class_counts": torch.arange(10) + 100}
    smallest, _, each_class, size, _, each_stratum, rare_error, rare_size, _ = advice_on(*noise(2000, 10, seed), **more)
    assert (smallest.rule, rare_error.rule, size.rule, rare_size.rule) == (*["average error"] * 2, *["top-k"] * 2)
    for advice in (each_class, each_stratum):
        assert (advice.rule, advice.fit_flags) == (None, None)
        assert "did not help beyond chance" in advice.reason


def test_a_bias_by_class_is_met_with_vector_scaling_and_a_threshold_for_each_class():
    smallest, _, each_class, *_ = advice_on(LOGITS + BIAS, LABELS, error=0.1)
    assert (smallest.rule, each_class.rule) == (candidates.VECTOR_SCALED, "average error, per class")
    smallest, _, each_class, size, *_ = advice_on(LOGITS, LABELS, error=0.1, size=2)
    assert (smallest.rule, each_class.rule, size.rule) == ("average error", None, "average size")


def test_class_counts_are_advised_for_a_long_tail():
    logits = calibrated(10_000)[0] + np.log(np.float32([2000, 1000, 500, 200, 100, 50, 20, 10]))
    labels = (logits + np.random.default_rng(1).gumbel(size=logits.shape)).argmax(1)
    counts = torch.from_numpy(labels).bincount()
    *_, rare_error, rare_size, _ = advice_on(logits, labels, class_counts=counts, error=0.1, size=1.5)
    assert (rare_error.rule, rare_size.rule) == (candidates.COUNTED_ERROR, candidates.COUNTED_SIZE)


def test_a_size_under_one_is_not_answered_with_top_k():
    assert advice_on(LOGITS[:400], LABELS[:400], size=0.5)[3].rule == "average size"


def test_referring_is_advised_where_it_answers_and_the_figure_agrees():
    data = data_of(LOGITS, LABELS, error=0.1)
    (split,), advice = data.splits, advise(data, compare_rules(data))[-1]
    rule = sv.SelectiveError(0.1).fit(split.fitting.scores, split.fitting.labels)
    result = sv.evaluate(rule(split.measuring.scores), split.measuring.labels)
    assert advice.fit_flags == "--rule selective-error --error 0.1"
    assert f"{result.answered_share:.1%} of the rows, with error {result.answered_error:.4f}" in advice.reason

    points = answers.run(data).rows
    assert (answers.SELECTIVE, 0.1, result.answered_share, result.answered_error) in points
    best_label = sv.evaluate(sv.TopK(1)(split.measuring.scores), split.measuring.labels)
    assert (answers.SUREST, None, 1, best_label.error) in points

    advice = advice_on(*noise(2000, 10, 0))[-1]
    assert advice.rule is None
    assert "More rows would not help" in advice.reason
