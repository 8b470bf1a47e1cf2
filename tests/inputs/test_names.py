"""Labels, strata and class counts by name in Python."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import setvalued_torch as sv
from setvalued_torch.metrics import SetError
from tests.catalogue import draw

LOGITS, LABELS = draw(600, 3)
NAMES = ["sea_lion", "cat", "dog"]
TABLE, WORDS = pd.DataFrame(LOGITS.numpy(), columns=NAMES), pd.Series(["Sea Lion", "Cat", "Dog"])[LABELS.numpy()]
WORDS = WORDS.reset_index(drop=True)
STRATA = 2 - torch.arange(600) // 200  # The last in sorted order comes first.
SITES = np.array(["lyon", "nice", "paris"])[STRATA]
THRESHOLD = sv.AverageError(0.1).fit(LOGITS, LABELS).threshold


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (NAMES, WORDS),
        ([f"Tree ({name})" for name in NAMES], WORDS),
        ([f"p{name}" for name in NAMES], np.array(NAMES)[LABELS]),
        (["prob_1", "prob_2", "prob_3"], LABELS + 1),
        (["prob_1", "prob_2", "prob_3"], LABELS),
        (NAMES, LABELS.numpy().astype(str)),
        (NAMES, torch.eye(3)[LABELS]),
        (NAMES, pd.get_dummies(LABELS.numpy())),
        (NAMES, pd.get_dummies(WORDS, prefix="label")),
        ([2, 0, 1], torch.eye(3)[LABELS]),
    ],
)
def test_labels_as_the_commands_take_them(columns, labels):
    table = TABLE.set_axis(columns, axis=1)
    rule = sv.AverageError(0.1).fit(table, labels)
    assert rule.threshold == THRESHOLD
    assert sv.evaluate(rule.predict(table), labels).error == sv.evaluate(rule(LOGITS), LABELS).error


def test_true_is_yes():
    logits, labels = draw(300, 2)
    rule = sv.AverageError(0.1).fit(pd.DataFrame(logits.numpy(), columns=["p_yes", "p_no"]), labels == 0)
    assert rule.threshold == sv.AverageError(0.1).fit(logits, labels).threshold


def test_blank_labels_are_left_out_aloud():
    with pytest.warns(sv.InputWarning, match="Left out 400 rows"):
        rule = sv.AverageError(0.1).fit(TABLE, WORDS.where(WORDS.index < 200))
    assert rule.threshold == sv.AverageError(0.1).fit(LOGITS[:200], LABELS[:200]).threshold


@pytest.mark.parametrize("keywords", [{}, {"per_class": True}])
def test_a_new_class_is_missed(keywords):
    rule, labels = sv.AverageError(0.1, **keywords).fit(TABLE, WORDS), WORDS.where(WORDS.index < 400, "wolf")
    prediction, known = rule.predict(TABLE.iloc[:, ::-1]), sv.evaluate(rule(LOGITS[:400]), LABELS[:400]).error
    with pytest.warns(sv.LabelWarning, match="200 rows count as misses"):
        result, verdict, metric = (
            sv.evaluate(prediction, labels),
            rule.judge(prediction, labels),
            SetError()(prediction, labels),
        )
    assert [result.error, verdict.value, float(metric)] == pytest.approx([(1 + 2 * known) / 3] * 3)
    assert (verdict.outcome, int(result.class_count[-1])) == ("broken", 200)


def by_stratum(make=sv.AverageError):
    return make(0.1, per_stratum=3)


@pytest.mark.parametrize("strata", [SITES, SITES.tolist(), pd.Series(SITES, dtype="category"), STRATA + 2020])
@pytest.mark.parametrize("make", [sv.AverageError, sv.RAPS])
def test_strata_by_name_from_a_stream_or_whole(make, strata):
    stream = by_stratum(make)
    for start in range(0, 600, 150):
        rows = slice(start, start + 150)
        stream = pickle.loads(pickle.dumps(stream.update(LOGITS[rows], LABELS[rows], strata=strata[rows])))
    expected = by_stratum(make).fit(LOGITS, LABELS, strata=STRATA).threshold
    assert torch.equal(stream.finalize().threshold, expected)
    assert torch.equal(by_stratum(make).fit(LOGITS, LABELS, strata=strata).threshold, expected)


def test_a_rule_remembers_its_strata_and_counts(tmp_path):
    counts = WORDS.value_counts()
    rule = sv.AverageError(0.1, per_stratum=3, class_counts=counts).fit(TABLE, WORDS, strata=SITES)
    by_number = sv.AverageError(0.1, per_stratum=3, class_counts=LABELS.bincount()).fit(LOGITS, LABELS, strata=STRATA)
    rule.save_calibration(tmp_path / "rule.json")
    restored = sv.AverageError(0.1, per_stratum=3, class_counts=counts[::-1])
    restored.load_state_dict(rule.state_dict())
    expected = by_number(LOGITS, strata=STRATA)
    for each in (rule, restored, copy.deepcopy(rule), sv.Rule.from_calibration(tmp_path / "rule.json")):
        assert torch.equal(each(LOGITS, strata=SITES), expected)
        assert torch.equal(each.predict(LOGITS[:200], strata="Paris").sets, expected[:200])
        assert each.judge(expected, LABELS, strata=SITES) == by_number.judge(expected, LABELS, strata=STRATA)


@pytest.mark.parametrize("names", [dict(enumerate(NAMES)), np.array(NAMES), TABLE.columns])
def test_the_wrapper_takes_names_from_its_metadata(names):
    rule = sv.AverageError(0.1, per_stratum=3, class_counts=WORDS.value_counts())
    model = sv.SetValuedClassifier(nn.Identity(), rule, "fit")
    model.metadata["class_names"] = names
    model.calibrate(DataLoader(list(zip(LOGITS, WORDS, SITES.tolist(), strict=True)), 64), progress=False)
    rule = sv.AverageError(0.1, per_stratum=3, class_counts=LABELS.bincount())
    expected = sv.SetValuedClassifier(nn.Identity(), rule, "fit").calibrate([(LOGITS, LABELS, STRATA)], progress=False)
    assert torch.equal(model(LOGITS, strata=SITES), expected(LOGITS, strata=STRATA))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: by_stratum().fit(LOGITS, LABELS, strata=SITES)(LOGITS, strata="nise"), "nearest is 'nice'"),
        (lambda: by_stratum().fit(LOGITS, LABELS, strata=[None, *SITES[1:]]), "stratum of row 0"),
        (
            lambda: by_stratum().update(LOGITS, LABELS, strata=SITES).update(LOGITS, LABELS, strata=STRATA),
            "others number",
        ),
        (lambda: by_stratum().update(LOGITS, LABELS, strata=0).update(LOGITS, LABELS, strata=SITES), "others number"),
        (lambda: by_stratum().update(LOGITS, LABELS, strata="lyon").update(LOGITS, LABELS, strata=0), "others number"),
        (lambda: sv.AverageSize(2, class_counts=WORDS.value_counts()).fit(LOGITS), "do not name their classes"),
        (lambda: sv.AverageSize(2, class_counts={"cat": 1, "dog": 2}).fit(TABLE), "no count for sea_lion"),
        (lambda: sv.AverageSize(2, class_counts={"cat": 1, "dog": 0}), "class 'dog' has 0"),
    ],
)
def test_a_name_that_does_not_fit_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_table_that_replaces_the_order_of_the_names_warns():
    model = sv.SetValuedClassifier(nn.Identity(), sv.AverageError(0.1))
    model.metadata["class_names"] = NAMES[::-1]
    with pytest.warns(sv.InputWarning, match="another order than metadata"):
        model.calibrate([(TABLE, WORDS)], progress=False)


def test_groups_with_too_few_rows_are_named():
    rows = (LABELS != 1).numpy() | (np.arange(600) < 9)
    with pytest.warns(sv.GuaranteeWarning, match=r"1 of 3 classes .*\(cat\)"):
        sv.AverageError(0.1, per_class=True).fit(TABLE[rows], WORDS[rows])
    with pytest.warns(sv.GuaranteeWarning, match=r"2 of 3 strata .*\(nice, 2\)"):
        by_stratum().fit(LOGITS[:105], LABELS[:105], strata=["lyon"] * 100 + ["nice"] * 5)
