"""The checks that scores and labels make sense together: on every route, and quiet on sound data."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import setvalued_torch as sv
from setvalued_torch.inputs.plausibility import ScoreWatch
from tests.catalogue import draw
from tests.inputs.test_label_order import SCORE_FILES

LOGITS, LABELS = draw(600, 5)


def streamed(logits, labels):
    rule = sv.APS(0.1)
    for batch in zip(logits.split(32), labels.split(32), strict=True):
        rule.update(*batch)
    rule.finalize()


ROUTES = {
    "fit": lambda logits, labels: sv.AverageError(0.1).fit(logits, labels),
    "stream": streamed,
    "scaling": lambda logits, labels: sv.TemperatureScaling().fit(logits.bfloat16(), labels),
    "wrapper": lambda *batch: sv.SetValuedClassifier(nn.Identity(), sv.TopK(1), "fit").calibrate(
        [batch], progress=False
    ),
}
MISTAKES = {
    "no better than chance": (LOGITS, LABELS.sort().values),
    "none is labelled class 5": (torch.cat([LOGITS, 2 + 3 * LOGITS[:, :1].roll(1, 0)], dim=1), LABELS),
    "as ranks do": (LOGITS.sort(descending=True).values, LABELS),
    "rise from left to right": (LOGITS.sort().values, LABELS),
    "right on all 300 rows. Were they training rows": (9 * torch.eye(5)[LABELS[:300]] + LOGITS[:300] / 9, LABELS[:300]),
    "like padding": (torch.cat([LOGITS, torch.full((5, 5), -100.0)]), torch.cat([LABELS, LABELS[:5]])),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("message", MISTAKES)
def test_each_mistake_gets_one_warning_on_each_route(route, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ROUTES[route](*MISTAKES[message])
    assert [message in str(each.message) for each in caught if issubclass(each.category, sv.InputWarning)] == [True]


@pytest.mark.parametrize("message", ["as ranks do", "rise from left to right", "like padding"])
def test_a_fit_without_labels_is_checked_too(message):
    with pytest.warns(sv.ScoreKindWarning, match=message):
        sv.AverageSize(2).fit(MISTAKES[message][0])


def doubt(scores, labels, from_logits=True):
    watch = ScoreWatch(from_logits)
    watch.add(torch.as_tensor(scores), torch.as_tensor(labels).long())
    return watch.suspicion()


def test_one_mistake_among_many_rows_clears_them():
    labels = torch.arange(20_000) % 5
    logits = torch.eye(5)[labels]
    assert "right on all 20,000" in doubt(logits, labels).message
    logits[-7] = logits[-8]
    assert doubt(logits, labels) is None


@pytest.mark.parametrize("name", SCORE_FILES)
def test_real_classifiers_raise_no_doubt(data_dir, name):
    with np.load(data_dir / f"scores/{name}.npz") as file:
        from_logits = "logits" in file
        scores, labels = file["logits" if from_logits else "probabilities"], file["labels"].astype(int)
    random, tail = np.random.default_rng(0), 100.0 ** (-labels / labels.max())
    samples = [np.arange(len(labels)), np.argsort(labels, kind="stable")]
    samples += [random.choice(len(labels), 30) for _ in range(50)]
    samples += [random.choice(len(labels), size, p=tail / tail.sum()) for size in (100, 2000) for _ in range(10)]
    for rows in samples:
        assert doubt(scores[rows], labels[rows], from_logits) is None
        assert sv.evaluate(sv.TopK(1, from_logits=from_logits)(scores[rows]), labels[rows]).count == len(rows)
    assert "no better than chance" in doubt(scores, np.sort(labels), from_logits).message


@pytest.mark.parametrize("classes", [2, 3, 10, 100])
@pytest.mark.parametrize(("spread", "prior"), [(0.1, 0), (0.3, 0), (0.1, 6), (0.5, 6)])
def test_weak_classifiers_raise_no_doubt(classes, spread, prior):
    """With a prior, the common classes come first in every row, as ranks would."""
    random = np.random.default_rng(0)
    for rows in (30, 150, 150, 3000):
        logits = spread * random.normal(size=(rows, classes)) - prior * np.linspace(0, 0.5, classes)
        assert doubt(logits, (logits + random.gumbel(size=logits.shape)).argmax(1)) is None


def test_sets_that_do_no_better_than_chance():
    labels = np.arange(100) % 2 + 1
    table = pd.DataFrame(0.01 + 0.97 * np.eye(3)[labels - 1], columns=[1, 2, 3])
    rule = sv.AverageError(0.1, from_logits=False).fit(table, labels)
    with pytest.warns(sv.LabelWarning, match=r"no better than chance.*predict\(\)"):
        assert sv.evaluate(rule(table), labels).error == 1
    assert sv.evaluate(rule.predict(table), labels).error == 0
    with pytest.warns(sv.LabelWarning, match="no better than chance"):
        sv.evaluate(sv.TopK(1).predict(LOGITS), LABELS.sort().values)


def test_the_prediction_of_a_weak_classifier_raises_no_doubt():
    logits, labels = draw(3000, 100, scale=0.1)
    assert sv.evaluate(sv.TopK(1).predict(logits), labels).error > 0.98
