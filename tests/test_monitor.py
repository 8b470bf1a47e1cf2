import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw
from tests.full_disk import files_limited_to

FROZEN = Path(__file__).parent / "frozen"
LOGITS, LABELS = draw(40_000, classes=4, scale=2.0)
OLD, NEW = slice(1000), slice(1000, 3000)
LIVES, FALSE_ALARM = 100, 0.1


@pytest.fixture
def rule():
    return sv.AverageError(0.1).fit(LOGITS[OLD], LABELS[OLD])


@pytest.fixture
def monitor(rule):
    return sv.Monitor(rule, rule.predict(LOGITS[OLD]))


def days(generator):
    """Ten days of random rows, each sorted by class."""
    rows = torch.randint(len(LABELS), (10, 500), generator=generator)
    return rows.gather(1, LABELS[rows].argsort(1))


@pytest.mark.parametrize("scores", [LOGITS, (LOGITS / 3).round()], ids=["distinct", "tied"])
def test_false_alarms_of_a_marginal_fit_over_whole_lives(scores):
    generator, alarms = torch.Generator().manual_seed(0), np.zeros(2)
    scores = scores + torch.tensor([2.0, 0, 0, 0])  # The classes differ in confidence and in error.
    for life in range(LIVES):
        old = torch.randint(len(LABELS), (200,), generator=generator)
        rule = sv.AverageError(0.1).fit(scores[old], LABELS[old])
        unlabelled, labelled = (sv.Monitor(rule, rule.predict(scores[old]), FALSE_ALARM, seed=life) for _ in "ab")
        for rows in days(generator):
            unlabelled.observe(prediction := rule.predict(scores[rows]))
            labelled.observe_labels(prediction, LABELS[rows])
        alarms += unlabelled.status == "changed", labelled.status == "broken"
    assert (alarms / LIVES <= FALSE_ALARM).all()


@pytest.mark.parametrize(
    "rule", [sv.AverageError(0.1, guarantee="pac"), sv.PointwiseError(0.1), sv.SelectiveError(0.1)], ids=repr
)
@pytest.mark.parametrize(("error", "fewest", "most"), [(0.1, 0, FALSE_ALARM), (0.15, 1, 1)])
def test_alarms_at_the_bound_and_beyond_it(rule, error, fewest, most):
    rule.fit(LOGITS[:5000], LABELS[:5000])
    generator, alarms = torch.Generator().manual_seed(0), 0
    for life in range(LIVES):
        monitor = sv.Monitor(rule, false_alarm=FALSE_ALARM, seed=life)
        for labels in (torch.rand(5, 1000, generator=generator) < error).long().sort().values:
            monitor.observe_labels(torch.tensor([True, False, False, False]).expand(1000, 4), labels)
        alarms += monitor.status == "broken"
    assert fewest <= alarms / LIVES <= most


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "alarms"), [(1, [None, None]), (2, [6031, 6503])])
def test_known_alarms_on_cifar_100(cifar100, factor, alarms):
    logits, labels = cifar100
    rule = sv.AverageError(0.1).fit(logits[:2000], labels[:2000])
    monitor = sv.Monitor(rule, rule.predict(logits[:2000]))
    assert monitor.state.misses.chances[0].most == pytest.approx(0.117959, abs=1e-6)
    for row in range(2000, 6600):
        prediction = rule.predict(logits[row : row + 1] * (factor if row >= 6000 else 1))
        monitor.observe(prediction).observe_labels(prediction, labels[row : row + 1])
    found = [bets.alarm_row and 2000 + bets.alarm_row for bets in (monitor.state.changes, monitor.state.misses)]
    assert found == alarms


def test_a_status_stays_and_says_since_when(rule, monitor):
    for factor in (1, 3, 1):
        monitor.observe(rule.predict(LOGITS[NEW] * factor))
    assert monitor.status == "changed"
    assert 1900 < monitor.since < 2100
    assert "Label a random sample" in repr(monitor)
    assert monitor.observe_labels(rule(LOGITS[NEW]), LABELS[OLD].repeat(2)).status == "broken"


@pytest.mark.parametrize(
    "rule",
    [sv.AverageSize(2), sv.AverageError(0.1, per_class=True), sv.AverageError(0.1, class_weight=[1, 2, 1, 1])],
    ids=repr,
)
def test_other_bounds_are_watched_without_labels(rule):
    monitor = sv.Monitor(rule.fit(LOGITS[OLD], LABELS[OLD]), rule.predict(LOGITS[OLD]))
    assert monitor.observe(rule.predict(LOGITS[NEW] * 3)).status == "changed"
    with pytest.raises(ValueError, match=r"use its judge\(\)"):
        monitor.observe_labels(rule.predict(LOGITS[NEW]), LABELS[NEW])


def test_it_belongs_to_one_calibration(rule, monitor):
    with pytest.raises(ValueError, match="another calibration"):
        monitor.observe(rule.fit(LOGITS[NEW], LABELS[NEW]).predict(LOGITS[OLD]))


def test_a_mask_in_another_order_is_refused():
    table = pd.DataFrame(LOGITS[OLD].numpy(), columns=list("abcd"))
    rule = sv.AverageError(0.1).fit(table, LABELS[OLD])
    with pytest.raises(ValueError, match="another order"):
        sv.Monitor(rule).observe_labels(rule(table[list("dcba")]), LABELS[OLD])


def test_a_state_whose_numbers_were_respelled_is_the_same(tmp_path):
    (tmp_path / "state.json").write_text(
        json.dumps(json.loads((FROZEN / "monitor_v1.json").read_text(), parse_int=float))
    )
    assert sv.Monitor.load(tmp_path / "state.json").state == sv.Monitor.load(FROZEN / "monitor_v1.json").state


def test_a_copy_goes_on_alike_and_stays_small(rule, monitor, tmp_path):
    prediction = rule.predict(LOGITS)
    for _ in range(5):
        monitor.observe(prediction).observe_labels(prediction, LABELS)
    monitor.save(tmp_path / "state.json")
    assert (tmp_path / "state.json").stat().st_size < 20_000
    copies = [sv.Monitor.load(tmp_path / "state.json"), pickle.loads(pickle.dumps(monitor))]
    assert [each.observe(prediction).state for each in copies] == [monitor.observe(prediction).state] * 2


def test_neither_a_full_disk_nor_another_job_loses_rows(rule, monitor, tmp_path):
    monitor.save(path := tmp_path / "state.json")
    sv.Monitor.load(path).observe(rule.predict(LOGITS[NEW])).save(path)
    with pytest.raises(ValueError, match="Another job has saved"):
        monitor.save(path)
    with files_limited_to(100), pytest.raises(OSError, match="too large"):
        sv.Monitor.load(path).observe(rule.predict(LOGITS[OLD])).save(path)
    assert sv.Monitor.load(path).state.changes.rows == 2000


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"version": 2}, "upgrade"), ({"checksum": "0"}, "damaged"), ({"format": ""}, "not the state")],
)
def test_a_file_that_cannot_be_trusted_is_refused(change, reason, tmp_path):
    (tmp_path / "state.json").write_text(json.dumps(json.loads((FROZEN / "monitor_v1.json").read_text()) | change))
    with pytest.raises(ValueError, match=reason):
        sv.Monitor.load(tmp_path / "state.json")


def test_the_frozen_state_goes_on_with_its_calibration():
    monitor, rule = sv.Monitor.load(FROZEN / "monitor_v1.json"), sv.Rule.from_calibration(FROZEN / "monitored_v3.json")
    assert (monitor.status, monitor.state.changes.rows, monitor.state.misses.rows) == ("quiet", 2000, 2000)
    assert monitor.observe(rule.predict(LOGITS[NEW] * 3)).status == "changed"


def test_the_plot_draws_the_evidence(rule, monitor):
    from matplotlib import pyplot

    figure = monitor.observe(rule.predict(LOGITS[NEW])).observe_labels(rule(LOGITS[NEW]), LABELS[NEW]).plot()
    pyplot.close(figure)
    assert [max(np.max(line.get_xdata()) for line in axes.lines) for axes in figure.axes] == [2000] * len(figure.axes)
    assert len(figure.axes) > 1
