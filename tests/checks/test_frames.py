"""DataFrames of scores, and labels and names as people have them."""

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw

LOGITS, LABELS = draw(200, 3)
P, NAMES = LOGITS.double().softmax(-1).numpy(), ["fox", "cat", "dog"]
TEXT = pd.Series(np.array(NAMES)[LABELS])
EXPECTED = sv.AverageError(0.1, per_class=True, from_logits=False).fit(P, LABELS)


def new_rule():
    return sv.AverageError(0.1, per_class=True, from_logits=False)


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (NAMES, TEXT),
        (NAMES, TEXT.astype("category")),
        (NAMES, TEXT.tolist()),
        (NAMES, LABELS),
        ([f"prob_{name}" for name in NAMES], TEXT),
        ([3, 1, 2], np.array([3, 1, 2])[LABELS]),
    ],
)
def test_labels_are_matched_to_the_columns(columns, labels):
    rule = new_rule().fit(pd.DataFrame(P, columns=columns), labels)
    assert torch.equal(rule.threshold, EXPECTED.threshold)
    assert rule.class_names == columns


def test_later_columns_are_matched_by_name(tmp_path):
    table = pd.DataFrame(P, columns=NAMES)
    shuffled = table[["dog", "fox", "cat"]]
    new_rule().update(table[:90], TEXT[:90]).update(shuffled[90:], TEXT[90:]).finalize().save_calibration(
        tmp_path / "f"
    )
    rule = sv.Rule.from_calibration(tmp_path / "f")
    assert torch.equal(rule(shuffled), EXPECTED(P)[:, [2, 0, 1]])
    assert rule.predict(shuffled).labels() == rule.predict(P).labels() == EXPECTED.predict(P).labels(NAMES)


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda rule, table: rule(table.rename(columns={"cat": "cow"})), "lack the column 'cat'"),
        (lambda rule, table: rule(table.assign(fold=1)), "'fold', which is not a class"),
        (lambda rule, table: rule.fit(table.assign(truth=TEXT), TEXT), "'truth' holds text"),
        (lambda rule, table: rule.fit(table, TEXT.replace("dog", "wolf")), "'wolf' of row"),
        (lambda rule, table: rule.fit(table[::-1], TEXT.sample(frac=1, random_state=0)), "in another order"),
    ],
)
def test_a_mismatch_is_named(mistake, complaint):
    table = pd.DataFrame(P, columns=NAMES)
    with pytest.raises(ValueError, match=complaint):
        mistake(new_rule().fit(table, TEXT), table)


@pytest.mark.parametrize(
    "names", [NAMES, pd.Series(["cat", "dog", "fox"])[[2, 0, 1]], {"1": "cat", "2": "dog", "0": "fox"}]
)
def test_names_in_any_form(names):
    assert [name for name, _ in sv.TopK(3).predict([3.0, 2, 1]).labels(names)[0]] == NAMES


def test_labels_can_follow_the_shape_of_a_batch():
    prediction = sv.TopK(1).predict(LOGITS[:6].view(2, 3, 3))
    assert prediction.labels(keep_shape=True) == [prediction.labels()[:3], prediction.labels()[3:]]


def test_names_stay_with_their_columns_everywhere():
    table = pd.DataFrame(LOGITS.numpy(), columns=NAMES)
    shuffled, rule = table[["dog", "fox", "cat"]], sv.AverageError(0.1).fit(table, LABELS)
    expected = rule.predict(table)
    for names in (None, NAMES, list(shuffled)):
        assert rule.predict(shuffled).labels(names) == expected.labels()
    assert rule.predict(shuffled).labels(["F", "C", "D"]) == expected.labels(["F", "C", "D"])
    assert rule.predict(shuffled.iloc[3]).labels() == expected.labels()[3:4]
    assert rule.predict(shuffled.add_prefix("logit_")).labels() == expected.labels()
    assert rule.judge(rule.predict(shuffled), LABELS) == rule.judge(rule(LOGITS), LABELS)
    scaling = sv.VectorScaling().fit(table + [3, 0, 0], TEXT)  # noqa: RUF005
    assert torch.equal(scaling(shuffled), scaling(table)[:, [2, 0, 1]])


def test_numbers_that_name_columns_are_judged_as_they_were_fitted():
    table, kept = pd.DataFrame(P, columns=[1, 2, 3]), (LABELS < 2).numpy()
    rule = new_rule().fit(table, LABELS + 1)
    assert rule.judge(rule.predict(table[kept]), LABELS[kept] + 1) == EXPECTED.judge(EXPECTED(P[kept]), LABELS[kept])
    with pytest.raises(ValueError, match=r"result of predict\(\)"):
        rule.judge(rule(table[kept]), LABELS[kept] + 1)


def test_likely_mistakes_in_a_table_warn():
    table = pd.DataFrame(LOGITS.numpy(), columns=NAMES)
    with pytest.warns(UserWarning, match="'label' holds whole numbers"):
        sv.AverageSize(2).fit(table.assign(label=LABELS.numpy()))
    with pytest.warns(UserWarning, match="in another order"):
        sv.AverageError(0.1).fit(table.sort_values("cat"), TEXT)


def test_a_rule_keeps_its_files_metadata(tmp_path):
    rule = sv.TopK(1)
    rule.metadata["stratum_names"] = ["1", "2"]
    rule.save_calibration(tmp_path / "first")
    sv.Rule.from_calibration(tmp_path / "first").save_calibration(tmp_path / "second")
    wrapped = sv.SetValuedClassifier(torch.nn.Identity(), sv.Rule.from_calibration(tmp_path / "second"))
    assert wrapped.metadata == rule.metadata
