import itertools
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import setvalued_torch as sv
from tests.catalogue import draw, every_rule, noise_for, sets_of

SEEDS = st.integers(0, 2**31)
GROWING = {
    "top-k": (sv.TopK, [1, 2, 5, 10]),
    "penalized": (sv.Penalized, [1, 0.3, 0.01, 0]),
    "pointwise-error": (sv.PointwiseError, [0.9, 0.2, 1e-3, 0]),
    "average-size": (sv.AverageSize, [0.5, 1.5, 4, 10]),
    "average-error": (sv.AverageError, [0.9, 0.3, 0.1, 0.02]),
    "f-beta": (sv.FBeta, [0.3, 1, 2, 10]),
    "hybrid-size": (partial(sv.AverageSize, max_size=4), [0.5, 2, 3.5, 6]),
    "hybrid-error": (partial(sv.AverageError, max_pointwise_error=0.4), [0.9, 0.2, 0.02]),
    "error-and-cap": (partial(sv.AverageError, max_size=8), [0.9, 0.5, 0.2]),
    "size-and-floor": (partial(sv.AverageSize, max_pointwise_error=0.6), [3, 4, 9]),
    "aps": (sv.APS, [0.9, 0.3, 0.02]),
    "raps": (partial(sv.RAPS, penalty=0.1, k_reg=2), [0.9, 0.3, 0.02]),
}


@pytest.mark.parametrize(("kind", "bounds"), GROWING.values(), ids=GROWING)
@given(seed=SEEDS, ties=st.booleans())
@pytest.mark.slow
def test_sets_are_nested_as_the_bound_moves(kind, bounds, seed, ties):
    rows, (logits, _) = draw(120, seed=seed), draw(40, seed=seed + 1, ties=ties)
    chain = [sets_of(kind(bound).fit(*rows), logits) for bound in bounds]
    assert all((smaller <= larger).all() for smaller, larger in itertools.pairwise(chain))


@every_rule
@given(seed=SEEDS, shift=st.integers(-4000, 4000))
@pytest.mark.slow
def test_a_shift_of_the_logits_changes_nothing(new_rule, seed, shift):
    rule = new_rule().fit(*draw(300))
    logits = (draw(30, seed=seed)[0] * 256).round() / 256  # so that adding the shift is exact
    assert torch.equal(sets_of(rule, logits + shift), sets_of(rule, logits))


@given(seed=SEEDS, size=st.integers(1, 1000), classes=st.integers(10, 40), ties=st.booleans())
@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")  # of ties
def test_average_size_gives_the_largest_sets_within_the_budget(seed, size, classes, ties):
    logits, _ = draw(100, classes, seed, ties=ties)
    sets, p = sv.AverageSize(size / 100).fit(logits)(logits), logits.softmax(-1)
    assert sets.sum() <= size
    assert sets.all() or (p >= p[~sets].max()).sum() > size


@pytest.mark.parametrize("kind", [sv.AverageError, sv.APS, partial(sv.RAPS, penalty=0.02, k_reg=1)])
@given(seed=SEEDS, misses=st.integers(1, 90), classes=st.integers(2, 300), from_logits=st.booleans())
def test_fit_and_forward_agree_on_the_row_that_set_the_threshold(kind, seed, misses, classes, from_logits):
    logits, labels = draw(100, classes, seed)
    scores, rule = logits if from_logits else logits.softmax(-1), kind(misses / 100, from_logits=from_logits)
    noise = noise_for(rule, 100)
    assert rule.fit(scores, labels, **noise)(scores, **noise)[range(100), labels].sum() == 101 - misses
