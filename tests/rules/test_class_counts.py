from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, milp

import setvalued_torch as sv
from tests.catalogue import draw

COUNTS = [900, 300, 100, 30, 10, 3]


def test_the_known_answer_on_a_long_tail(cifar100, path):
    counts = torch.tensor([round(500 * 50 ** (-label / 99)) for label in range(100)])
    frequencies = counts / counts.sum()
    logits, labels = cifar100[0] + frequencies.log(), cifar100[1]
    rows = torch.cat([(labels[:5000] == label).nonzero()[: count // 10, 0] for label, count in enumerate(counts)])
    rule = sv.AverageError(0.1, class_counts=counts).fit(logits[rows], labels[rows])
    result = sv.evaluate(rule(logits[5000:]), labels[5000:])
    assert rule.threshold == pytest.approx(3.22574, abs=1e-5)
    assert (result.mean_class_coverage, result.worst_class_coverage) == pytest.approx((0.894, 0.735), abs=5e-4)
    assert float(result.class_size @ frequencies.double()) == pytest.approx(1.84, abs=5e-3)


@pytest.mark.parametrize(("size", "cap"), [(0.05, None), (1.5, None), (3, None), (1.5, 2)])
def test_no_sets_of_that_size_cover_the_classes_better(size, cap, path):
    p = (draw(40, 6)[0].double() + torch.tensor(COUNTS).log()).softmax(-1)
    worth = p / p.sum(0) / 6  # of each label, for the mean over classes of their coverage
    sets = sv.AverageSize(size, max_size=cap, class_counts=p.sum(0), from_logits=False).fit(p)(p)
    allowed = p.argsort(descending=True).argsort() < (cap or 6)
    budget = LinearConstraint(np.ones(240), ub=int(40 * size))
    best = milp(-worth.flatten(), constraints=budget, integrality=1, bounds=Bounds(0, allowed.flatten().numpy()))
    assert sets.sum() == int(40 * size)
    assert float(worth[sets].sum()) == pytest.approx(-best.fun)


def test_a_budget_that_ties_exceed_admits_nothing():
    rows = torch.tensor([[0.5, 0.5]] * 10)
    with pytest.warns(UserWarning, match="Because of ties"):
        rule = sv.AverageSize(0.5, class_counts=[99, 1], from_logits=False).fit(rows)
    assert not rule(rows).any()


def test_counts_go_by_class_in_every_form():
    labels = np.repeat([2, 0, 1], [5, 3, 1])
    for counts in (pd.Series(labels).value_counts(), Counter(labels), np.bincount(labels), torch.tensor([3.0, 1, 5])):
        assert sv.AverageSize(1, class_counts=counts).class_counts == (3, 1, 5)


@pytest.mark.parametrize(
    ("counts", "complaint"),
    [
        ([3, 0, 1], "class 1 has 0.*add 1"),
        ([3, float("nan")], "class 1 has nan"),
        (7, "not a list"),
        ({"cat": 1, "dog": 2}, "each class number"),
        ([1, 2, 3], "has 3 counts, and the scores have 10 classes"),
    ],
)
def test_bad_counts_are_named(counts, complaint):
    with pytest.raises(ValueError, match=complaint):
        sv.AverageError(0.1, class_counts=counts).fit(*draw(50))


@pytest.mark.parametrize("other", [None, COUNTS[::-1]])
def test_a_threshold_does_not_load_under_other_counts(other):
    state = sv.AverageError(0.1, class_counts=COUNTS).fit(*draw(50, 6)).state_dict()
    with pytest.raises(RuntimeError, match="class_counts"):
        sv.AverageError(0.1, class_counts=other).load_state_dict(state)
