"""With p known, each formulation solves its optimisation problem, by integer programming or brute force."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, milp

import setvalued_torch as sv

POINTS, CLASSES, COPIES = 12, 5, 200
PER_POINT = np.kron(np.eye(POINTS), np.ones(CLASSES))


@pytest.fixture(params=range(4))
def p(request):
    """Multiples of 1 / COPIES, so that a finite sample can have exactly these frequencies."""
    generator = np.random.default_rng(request.param)
    chances = generator.dirichlet(np.full(CLASSES, 0.7), POINTS)
    counts = np.array([generator.multinomial(COPIES, row) for row in chances])
    return counts / COPIES


def fitted_sets(rule, p):
    untied = p + 1e-5 * (1 + np.random.default_rng(0).permutation(p.size).reshape(p.shape))  # more than rounding
    points, labels = np.divmod(np.repeat(np.arange(p.size), np.rint(p.ravel() * COPIES).astype(int)), CLASSES)
    return rule.fit(untied[points], labels)(untied).numpy()


def error_and_size(sets, p):
    return (p * ~sets).sum() / len(p), sets.sum() / len(p)


def optimum(p, minimise, *, size=np.inf, error=1, max_size=np.inf, min_size=0, max_pointwise_error=1):
    mass = p.ravel()
    constraints = [
        LinearConstraint(np.ones(p.size), ub=size * POINTS + 1e-6),
        LinearConstraint(mass, lb=(1 - error) * POINTS - 1e-6),
        LinearConstraint(PER_POINT, lb=min_size, ub=max_size),
        LinearConstraint(PER_POINT * mass, lb=1 - max_pointwise_error - 1e-6),
    ]
    cost = {"error": -mass, "size": np.ones(p.size)}[minimise]
    solution = milp(cost, constraints=constraints, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0})
    return error_and_size(solution.x.reshape(p.shape) > 0.5, p)


def assert_pointwise_bounds(sets, p, bounds):
    assert bounds.get("min_size", 0) <= sets.sum(1).min() <= sets.sum(1).max() <= bounds.get("max_size", CLASSES)
    assert (p * ~sets).sum(1).max() <= bounds.get("max_pointwise_error", 1)


def test_top_k(p):
    sets = fitted_sets(sv.TopK(2, from_logits=False), p)
    assert error_and_size(sets, p) == pytest.approx((optimum(p, "error", max_size=2)[0], 2))


def test_pointwise_error(p):
    sets = fitted_sets(sv.PointwiseError(0.123, from_logits=False), p)
    assert_pointwise_bounds(sets, p, {"max_pointwise_error": 0.123})
    assert error_and_size(sets, p)[1] == optimum(p, "size", max_pointwise_error=0.123)[1]


@pytest.mark.parametrize("bounds", [{}, {"max_size": 3}, {"max_pointwise_error": 0.333}, {"min_size": 2}], ids=str)
def test_average_size(p, bounds):
    sets = fitted_sets(sv.AverageSize(2.5, from_logits=False, **bounds), p)
    assert_pointwise_bounds(sets, p, bounds)
    assert error_and_size(sets, p) == pytest.approx((optimum(p, "error", size=2.5, **bounds)[0], 2.5))


@pytest.mark.parametrize("bounds", [{}, {"max_size": 3}, {"max_pointwise_error": 0.273}, {"min_size": 2}], ids=str)
def test_average_error(p, bounds):
    sets = fitted_sets(sv.AverageError(0.14, guarantee="plugin", from_logits=False, **bounds), p)
    error, size = error_and_size(sets, p)
    assert_pointwise_bounds(sets, p, bounds)
    assert error <= 0.14 + 1e-12
    assert size == optimum(p, "size", error=0.14, **bounds)[1]


@pytest.mark.parametrize(
    ("rule", "objective"),
    [
        (sv.Penalized(0.17, from_logits=False), lambda error, size: error + 0.17 * size),
        (sv.FBeta(1, from_logits=False), lambda error, size: -2 * (1 - error) / (1 + size)),
        (sv.FBeta(2, from_logits=False), lambda error, size: -5 * (1 - error) / (4 + size)),
    ],
)
def test_unconstrained_objectives(p, rule, objective):
    few = p[:3]
    everything = np.array(list(itertools.product([0, 1], repeat=few.size)))
    best = objective(1 - everything @ few.ravel() / 3, everything.sum(1) / 3).min()
    sets = rule.fit(torch.tensor(few))(few).numpy()
    assert objective(*error_and_size(sets, few)) == pytest.approx(best)
