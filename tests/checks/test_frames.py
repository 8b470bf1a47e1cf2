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
