"""`class_weight`, `sample_weight` and `estimate_shift`."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw
from tests.ranks import on_ranks

LOGITS, LABELS = draw(600, classes=4, scale=1.5)
WEIGHTS = 0.5 + torch.rand(600, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
BY_CLASS = [1, 2, 1, 3]
RULES = {
    "AverageError": sv.AverageError,
    "APS": lambda error, **keywords: sv.APS(error, randomized=False, **keywords),
    "RAPS": lambda error, **keywords: sv.RAPS(error, penalty=0.01, k_reg=1, randomized=False, **keywords),
}


def weighted(weights=WEIGHTS, **keywords):
    return sv.AverageError(0.1, **keywords).fit(LOGITS, LABELS, sample_weight=weights)


def batches(rows):
    return [{"scores": LOGITS[part], "labels": LABELS[part], "sample_weight": WEIGHTS[part]} for part in rows.split(70)]


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("guarantee", ["marginal", "plugin"])
@pytest.mark.parametrize(("rows", "weight"), [(599, 0.1), (600, 1 / 3), (99, 1e-300), (100, 7e200)])
def test_equal_weights_give_the_plain_threshold_to_the_bit(name, guarantee, rows, weight):
    logits, labels = (LOGITS[:rows] * 4).round() / 4, LABELS[:rows]
    plain = RULES[name](0.1, guarantee=guarantee).fit(logits, labels)
    by_row = RULES[name](0.1, guarantee=guarantee).fit(logits, labels, sample_weight=[weight] * rows)
    by_class = RULES[name](0.1, guarantee=guarantee, class_weight=[weight] * 4).fit(logits, labels)
    assert [by_row.threshold, *by_class.threshold.tolist()] == [plain.threshold] * 5
    assert by_class(logits).equal(plain(logits))


@pytest.mark.parametrize("guarantee", ["marginal", "plugin"])
def test_the_threshold_is_the_highest_that_covers_enough_weight(guarantee):
    truth = LOGITS.softmax(-1)[range(600), LABELS].tolist()
    weights = [Fraction(each) for each in WEIGHTS.tolist()]
    needed = Fraction(9, 10) * (sum(weights) + (max(weights) if guarantee == "marginal" else 0))
    for threshold, weight in sorted(zip(truth, weights, strict=True), reverse=True):  # noqa: B007
        if (needed := needed - weight) <= 0:
            break
    assert weighted(guarantee=guarantee).threshold == pytest.approx(threshold, rel=1e-5)


def test_a_stream_and_a_loader_give_the_same_fit():
    rule, whole = sv.AverageError(0.1, class_weight=BY_CLASS), weighted(class_weight=BY_CLASS)
    for batch in batches(torch.arange(600).flip(0)):
        rule.update(batch["scores"], batch["labels"], sample_weight=batch["sample_weight"])
    model = sv.SetValuedClassifier(nn.Flatten(), sv.AverageError(0.1, class_weight=BY_CLASS), temperature=1.0)
    model.calibrate([{"input": each.pop("scores"), **each} for each in batches(torch.arange(600))])
    assert rule.finalize().threshold.tolist() == model.rule.threshold.tolist() == whole.threshold.tolist()


def fit_a_share(rank, folder):
    rule = sv.AverageError(0.1, class_weight=BY_CLASS)
    for batch in batches(torch.arange(600).split([130, 470])[rank]):
        rule.update(batch["scores"], batch["labels"], sample_weight=batch["sample_weight"])
    return rule.finalize(sync=True).threshold.tolist()


@pytest.mark.slow
def test_ranks_give_the_same_fit(tmp_path):
    assert on_ranks(2, fit_a_share, tmp_path) == [weighted(class_weight=BY_CLASS).threshold.tolist()] * 2


@pytest.mark.parametrize("bad", [-1.0, float("nan"), float("inf")])
def test_a_bad_weight_is_refused(bad):
    with pytest.raises(ValueError, match="sample_weight of row 7"):
        weighted(WEIGHTS.index_fill(0, torch.tensor(7), bad))
    with pytest.raises(ValueError, match="class_weight"):
        sv.AverageError(0.1, class_weight=[1, bad, 1, 1])


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (lambda: weighted(WEIGHTS * 0), "has the weight 0"),
        (lambda: weighted(WEIGHTS[:5]), "weights"),
        (lambda: weighted(class_weight=[0] * 4), "0 for every class"),
        (lambda: weighted(class_weight=[1] * 5), "5 weights, and the scores have 4 classes"),
        (lambda: weighted(class_weight={"cat": 2}), "'cat' is not the number"),
        (lambda: weighted(guarantee="pac"), "no pac guarantee"),
        (lambda: weighted(per_class=True), "do not go together"),
        (lambda: weighted().track(LOGITS > 0, LABELS), "weights"),
        (lambda: sv.AverageSize(2).fit(LOGITS, sample_weight=WEIGHTS), "Only a bound on the mean error"),
        (lambda: sv.TopK(2).fit(LOGITS, LABELS, sample_weight=WEIGHTS), "Only a bound on the mean error"),
        (lambda: sv.VectorScaling().fit(LOGITS, LABELS, sample_weight=WEIGHTS), "sample_weight"),
        (
            lambda: (
                sv.AverageError(0.1).update(LOGITS, LABELS).update(LOGITS, LABELS, sample_weight=WEIGHTS).finalize()
            ),
            "Only some batches",
        ),
    ],
)
def test_what_weights_cannot_do_is_refused(action, reason):
    with pytest.raises(ValueError, match=reason):
        action()


def test_a_series_in_another_order_warns():
    with pytest.warns(sv.InputWarning, match="sort_index"):
        weighted(pd.Series(WEIGHTS.numpy()).sort_values())


def test_few_effective_rows_warn():
    with pytest.warns(sv.GuaranteeWarning, match="600 rows count as 72"):
        weighted([1000] * 71 + [1] * 529)


def test_a_weighted_fit_is_stored(tmp_path):
    rule = weighted(class_weight={3: 2})
    rule.save_calibration(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["arguments"]["class_weight"] == {"3": 2}
    fresh = sv.AverageError(0.1, class_weight={3: 2})
    fresh.load_state_dict(rule.state_dict())
    for copy in (sv.Rule.from_calibration(tmp_path / "fit.json"), pickle.loads(pickle.dumps(rule)), fresh):
        assert copy(LOGITS).equal(rule(LOGITS))


def test_evaluate_counts_a_row_as_often_as_it_weighs():
    sets, times = LOGITS > 0.5, torch.arange(600) % 4
    found = sv.evaluate(sets, LABELS, sample_weight=times)
    repeated = sv.evaluate(sets.repeat_interleave(times, 0), LABELS.repeat_interleave(times))
    assert (found.error, found.mean_size) == pytest.approx((repeated.error, repeated.mean_size))
    assert found.error != pytest.approx(sv.evaluate(sets, LABELS).error)


@pytest.fixture
def news(data_dir):
    """The even rows of AG News, and new rows in which the last class is ten times as common."""
    with np.load(data_dir / "scores/agnews_gpt2.npz") as arrays:
        logits, labels = torch.from_numpy(arrays["logits"]), torch.from_numpy(arrays["labels"]).long()
    kept = (labels[1::2] == 3) | (torch.arange(len(labels) // 2) % 10 == 0)
    return (logits[::2], labels[::2]), logits[1::2][kept], labels[1::2][kept]


def test_known_weights_on_ag_news(news):
    old, logits, labels = news
    rule, plain = sv.AverageError(0.1, class_weight=[1, 1, 1, 10]).fit(*old), sv.AverageError(0.1).fit(*old)
    assert rule.threshold.tolist() == pytest.approx([0.0969154] * 3 + [0.0966011], abs=1e-6)
    assert [sv.evaluate(each(logits), labels).error for each in (rule, plain)] == pytest.approx(
        [0.1023, 0.1752], abs=1e-4
    )
    by_row = sv.AverageError(0.1).fit(*old, sample_weight=1 + 9 * (old[1] == 3))
    assert by_row.threshold == pytest.approx(0.0966011, abs=1e-6)


def test_estimated_weights_on_ag_news(news):
    old, logits, labels = news
    shift = sv.estimate_shift(*old, logits)
    rule = sv.AverageError(0.1, class_weight=shift.class_weight).fit(*old)
    assert shift.class_weight.tolist() == pytest.approx([0.253, 0.334, 0.420, 2.937], abs=1e-3)
    assert rule.threshold.tolist() == pytest.approx([0.0975674] * 3 + [0.0972960], abs=1e-6)
    assert sv.evaluate(rule(logits), labels).error == pytest.approx(0.1048, abs=1e-4)


def test_a_class_too_heavy_for_its_rows_is_in_every_set(cifar100):
    with pytest.warns(sv.GuaranteeWarning, match="0 will be in every set"):
        rule = sv.AverageError(0.1, class_weight={0: 300}).fit(*(each[:1000] for each in cifar100))
    assert rule.threshold.tolist() == pytest.approx([0] + [0.00756236] * 99, abs=1e-7)
    assert rule(cifar100[0])[:, 0].all()
