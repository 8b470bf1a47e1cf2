"""The sweeps do their own arithmetic. Here every set of theirs is held equal to the library's."""

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.files.score_file import read_scores
from setvalued_torch.kernels import blocks
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.study import sweeps
from setvalued_torch.study.sweeps import error_threshold
from tests.study.made_up import calibrated, data_of

pytestmark = pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")  # ties, and offsets past the error
ERRORS = [0.001, 0.01, 0.05, 0.1, 0.2, 0.3, 0.55, 0.9]
SIZES = [0.001, 0.5, 1, 1.1, 2, 2.55, 4, 7.9, 8]
MADE_UP = ["plain", "float64", "tied", "masked", "underflowing", "tenths"]
REAL = ["20news", "cifar10", "cifar100_repvgg", "imagenet_resnet50", "mnist"]


@pytest.fixture(scope="module", params=MADE_UP + [pytest.param(name, marks=pytest.mark.slow) for name in REAL])
def data(request):
    if request.param in REAL:
        file = read_scores(request.getfixturevalue("data_dir") / "scores" / f"{request.param}.npz")
        return data_of(file.scores, file.labels, file.from_logits)
    logits, labels = calibrated()
    if request.param == "tenths":
        chances = torch.from_numpy(logits).double().softmax(1).numpy()
        tenths = np.random.default_rng(1).multinomial(10, chances) / 10
        return data_of(tenths.astype(np.float32), labels, from_logits=False)
    variants = {
        "plain": logits,
        "float64": logits.astype(np.float64),
        "tied": logits.round(),
        "masked": np.where(logits < logits.max(1, keepdims=True) - 4, -np.inf, logits),
        "underflowing": logits * 40,
    }
    return data_of(variants[request.param], labels)


def assert_same_sets(data, sweep, bounds, make_rule, tempered):
    for bound in bounds:
        rule = make_rule(bound)
        try:
            rule.fit(data.splits[0].scores(data.fitting, tempered), data.fitting.labels)
        except sv.InfeasibleError:
            assert bound not in sweep.bounds
            continue
        sets, column = rule(data.splits[0].scores(data.measuring, tempered)), sweep.bounds.index(bound)
        np.testing.assert_array_equal(sweep.sizes[:, column], sets.sum(1), err_msg=repr(rule))
        np.testing.assert_array_equal(~sweep.misses[:, column], sets[range(len(sets)), data.measuring.labels])
        result = sv.evaluate(sets, data.measuring.labels)
        assert sweep.points()[column][1:] == pytest.approx((bound, result.error, result.mean_size))


def test_top_k(data):
    ks = [1, 2, 5, data.n_classes]
    assert_same_sets(data, sweeps.top_k(data, ks), ks, lambda k: sv.TopK(k, from_logits=data.from_logits), False)


@pytest.mark.parametrize("offset", [0.0, 0.05])
@pytest.mark.parametrize("tempered", [False, True])
def test_pointwise_error(data, offset, tempered):
    sweep = sweeps.pointwise_error(data, ERRORS, offset, tempered)

    def make_rule(error):
        return sv.PointwiseError(error, offset, from_logits=data.from_logits)

    assert_same_sets(data, sweep, ERRORS, make_rule, tempered)


@pytest.mark.parametrize(("cap", "floor"), [(None, None), (3, None), (None, 0.2)])
def test_average_size(data, cap, floor):
    def make_rule(size):
        return sv.AverageSize(size, max_size=cap, max_pointwise_error=floor, from_logits=data.from_logits)

    assert_same_sets(data, sweeps.average_size(data, SIZES, cap, floor), SIZES, make_rule, floor is not None)


@pytest.mark.parametrize(("cap", "floor"), [(None, None), (3, None), (None, 0.2)])
def test_average_error(data, cap, floor):
    def make_rule(error):
        return sv.AverageError(
            error, guarantee="plugin", max_size=cap, max_pointwise_error=floor, from_logits=data.from_logits
        )

    assert_same_sets(data, sweeps.average_error(data, ERRORS, cap, floor), ERRORS, make_rule, floor is not None)


def test_the_marginal_threshold(data):
    rule = sv.AverageError(0.1, from_logits=data.from_logits).fit(data.fitting.scores[:99], data.fitting.labels[:99])
    conformity = sweeps.fitting_conformity(data.splits[0], Recipe(data.from_logits))
    assert error_threshold(conformity[:99], 0.1, "marginal") == rule.threshold


def test_blocks_change_nothing(monkeypatch):
    whole = sweeps.pointwise_error(data_of(*calibrated()), ERRORS).points()
    monkeypatch.setattr(blocks, "CPU_BLOCK_ENTRIES", 56)
    assert sweeps.pointwise_error(data_of(*calibrated()), ERRORS).points() == whole
