import pickle
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from torchmetrics.functional.classification import multiclass_calibration_error

import setvalued_torch as sv
from tests.catalogue import draw

SETS = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1], [1, 0, 0], [1, 1, 1]]).bool()
LABELS = [0, 0, 0, 1, 1, -100]


def test_every_figure_by_hand():
    result = sv.evaluate(SETS, LABELS, target_error=0.1)
    assert (result.count, result.error, result.coverage, result.mean_size, result.empty_share) == (
        5,
        0.4,
        0.6,
        1.4,
        0.2,
    )
    assert result.size_counts.tolist() == [1, 2, 1, 1]
    assert result.coverage_by_size.tolist() == [0, 0.5, 1, 1]
    assert result.class_error.tolist() == pytest.approx([1 / 3, 0.5, torch.nan], nan_ok=True)
    assert result.class_size.tolist() == pytest.approx([1, 2, torch.nan], nan_ok=True)
    assert result.f_beta(2) == pytest.approx(5 * 0.6 / 5.4)
    assert result.coverage_gap == pytest.approx((0.9 - 2 / 3 + 0.4) / 2)


def test_a_rare_class_is_not_hidden_and_an_absent_one_does_not_count():
    result = sv.evaluate(torch.tensor([True, False, False]).expand(100, 3), [0] * 95 + [1] * 5)
    assert (result.coverage, result.worst_class_coverage, result.mean_class_coverage) == (0.95, 0, 0.5)


@pytest.mark.parametrize("misses", [0, 7, 40])
def test_the_interval_is_wilsons(misses):
    result = sv.evaluate(torch.tensor([True, False]).expand(40, 2), [1] * misses + [0] * (40 - misses))
    assert result.error_interval(0.9) == pytest.approx(binomtest(misses, 40).proportion_ci(0.9, "wilson"))


def test_results_print_readably():
    lines = str(sv.evaluate(SETS, LABELS)).splitlines()
    assert lines[:2] == ["5 rows, 2 of 3 classes", "error           0.4000  (95 % interval 0.1176 to 0.7693)"]
    assert lines[-3].split() == ["1", "0.4000", "0.5000"]


def test_pixels_count_as_rows():
    logits, labels = draw(120)
    sets = sv.Penalized(0.1)(logits)
    as_pixels = sv.evaluate(sets.view(2, 6, 10, 10).movedim(-1, 1), labels.view(2, 6, 10), dim=1)
    assert str(as_pixels) == str(sv.evaluate(sets, labels))


@pytest.mark.parametrize(
    ("sets", "labels", "message"),
    [(SETS.float(), LABELS, "bool mask"), (SETS, [0], "one number for each row"), (SETS, [-100] * 6, "no rows")],
)
def test_mistakes_are_named(sets, labels, message):
    with pytest.raises(ValueError, match=message):
        sv.evaluate(sets, labels)


def test_probability_quality_equals_independent_implementations():
    logits, labels = draw(3000, 400)
    logits = logits * 2
    expected = multiclass_calibration_error(logits.softmax(-1), labels, 400, n_bins=15)
    assert sv.expected_calibration_error(logits, labels) == pytest.approx(float(expected), abs=1e-6)
    loss = float(torch.nn.functional.cross_entropy(logits.double(), labels))
    assert sv.negative_log_likelihood(logits, labels) == pytest.approx(loss)
    assert sv.negative_log_likelihood(logits.softmax(-1), labels, from_logits=False) == pytest.approx(loss)


@pytest.mark.parametrize("given", [torch.as_tensor, torch.Tensor.numpy, torch.Tensor.tolist])
def test_results_stay_on_the_host_whatever_the_default_device(given):
    logits, labels = map(given, draw(50))
    sets, strata = given(sv.TopK(2)(logits)), ["a", "b"] * 25

    def results():
        quality = sv.expected_calibration_error(logits, labels), sv.negative_log_likelihood(logits, labels)
        return *quality, repr(sv.evaluate(sets, labels, strata=strata))

    expected = results()
    with torch.device("meta"):
        assert results() == expected


@pytest.mark.parametrize(
    "strata",
    [
        ["b", "a", "b", "a", "b", None],
        np.array(["b", "a", "b", "a", "b", "c"]),
        np.array([b"b", b"a", b"b", b"a", b"b", b"c"]),
        pd.Series(["b", "a", "b", "a", "b", None], index=range(6, 0, -1), dtype="category"),
        torch.tensor([1, 0, 1, 0, 1, -100]),
        list(torch.tensor([1, 0, 1, 0, 1, 7])),
        np.array([1, 0, 1, 0, 1, np.nan]),
        [True, False, True, False, True, False],
    ],
)
def test_strata_by_hand_where_an_ignored_row_may_hold_anything(strata):
    result = sv.evaluate(SETS, LABELS, strata=strata)
    assert result.stratum_names == (["a", "b"] if isinstance(next(iter(strata)), str | bytes) else [0, 1])
    assert result.stratum_count.tolist() == [2, 3]
    assert result.stratum_error.tolist() == [0, 2 / 3]
    assert result.stratum_size.tolist() == [2.5, 2 / 3]


def test_a_stratum_number_is_its_place():
    result = sv.evaluate(SETS, LABELS, strata=[2, 0, 2, 0, 2, 0])
    assert result.stratum_error.tolist() == pytest.approx([0, torch.nan, 2 / 3], nan_ok=True)
    assert [line.split() for line in str(result).splitlines()[-3:]] == [
        ["stratum", "rows", "error", "mean", "size"],
        ["0", "2", "0.0000", "2.5000"],
        ["2", "3", "0.6667", "0.6667"],
    ]
    assert sv.evaluate(SETS, LABELS).stratum_error is None


def test_an_examples_stratum_is_that_of_all_its_rows():
    logits, labels = draw(36)
    labels[5:9] = labels[24:] = -100
    sets, names = sv.Penalized(0.1)(logits), np.array(["y", "x", "unused"])
    by_example = sv.evaluate(sets.view(3, 3, 4, 10).movedim(-1, 1), labels.view(3, 3, 4), strata=names, dim=1)
    assert str(by_example) == str(sv.evaluate(sets, labels, strata=names.repeat(12)))
    assert by_example.stratum_count.tolist() == [12, 8]


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        ([0, 1], r"shape \(2,\); give the labels' shape \(6,\)"),
        ("abcdef", r"shape \(\)"),
        ([0, 1, -1, 0, 0, 0], "Stratum -1 is not a whole number from 0"),
        ([0, 0.5, 0, 0, 0, 0], "Stratum 0.5 is not"),
        ([10**12] * 6, "1000000000000 .* give their names as strings"),
        (["a", np.nan, "a", "a", "a", "a"], "include nan; give every row a name"),
        ([0, None, 0, 0, 0, 0], "include None"),
    ],
)
def test_mistaken_strata_are_named(strata, message):
    with pytest.raises(ValueError, match=message):
        sv.evaluate(SETS, LABELS, strata=strata)


def test_of_many_strata_the_report_lists_the_worst():
    lines = str(sv.evaluate([[True, False]] * 30, [0] * 29 + [1], strata=range(30))).splitlines()
    assert lines[-21].startswith("worst 20 of 30 strata")
    assert lines[-20].split() == ["29", "1", "1.0000", "1.0000"]


def test_a_notebook_shows_the_printed_report_with_names_as_text():
    result = sv.evaluate(SETS, LABELS, strata=["<script>&", "$a$\x1b[2J"] * 3)
    page = ElementTree.fromstring(result._repr_html_())
    assert " ".join(page.itertext()).split() == str(result).split()
    assert [row[0].text for row in page[-1].iter("tr")] == ["stratum", r"$a$\x1b[2J", "<script>&"]


def test_a_pickle_names_only_the_public_class_and_its_version():
    result = sv.evaluate(SETS, LABELS, strata=list("ababab"))
    stored = pickle.dumps(result)
    assert re.findall(rb"setvalued_torch[.\w]*", stored) == [b"setvalued_torch"]
    assert str(pickle.loads(stored)) == str(result)
    with pytest.raises(ValueError, match="version 99; upgrade"):
        pickle.loads(re.sub(b"(version.)K\x02", b"\\1K\x63", stored))


def test_the_frozen_pickles_with_strata():
    frozen = torch.load(Path(__file__).parents[1] / "frozen/evaluation_v2.pt", weights_only=False)
    assert str(frozen["evaluation"]) == str(sv.evaluate(SETS, LABELS, strata=list("bababa"), target_error=0.1))
    frozen["metric"].update(SETS[:1], LABELS[:1], strata=["b"])
    assert frozen["metric"].compute().tolist() == [0, 0.5]


def test_blocks_change_no_figure_or_verdict(monkeypatch):
    logits, labels = draw(600)
    one_hot, several = (
        torch.eye(10)[labels],
        torch.where(labels[:, None] == 3, -100, (logits + logits.roll(1, 0) > 2) * 1),
    )
    rule = sv.AverageError(0.2, per_class=True).fit(logits, labels)
    for_several = [new(0.2, multilabel=True).fit(logits, several) for new in (sv.AverageError, sv.FalseDiscovery)]

    def reports():
        found = [sv.evaluate(rule(logits), one_hot), rule.judge(rule(logits), labels)]
        found += [each.judge(each(logits), several) for each in for_several]
        return list(map(repr, [*found, sv.evaluate(logits > 1, several, multilabel=True)]))

    whole = reports()
    monkeypatch.setattr("setvalued_torch.kernels.blocks.CPU_BLOCK_ROWS", 28)
    assert reports() == whole
    several[500, 4] = 2
    with pytest.raises(ValueError, match=r"label at \(500, 4\) is 2"):
        reports()


def test_a_verdict_refuses_weights_in_another_order_than_the_table():
    logits, labels = draw(200)
    table = pd.DataFrame(logits.numpy(), index=[f"row {number}" for number in range(200)])
    rule, weights = sv.AverageError(0.1).fit(table, labels), pd.Series(np.arange(200.0), table.index)
    with pytest.raises(ValueError, match="sample_weight"):
        rule.judge(rule.predict(table), labels, sample_weight=weights[::-1])
