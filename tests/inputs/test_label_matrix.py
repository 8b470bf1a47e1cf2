"""Several true labels, as users hold them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import setvalued_torch as sv
from setvalued_torch.inputs.label_matrix import label_matrix
from tests.several_labels import tagged

NAMES = ["cat", "sea lion", "dog, small"]
TRUTH = [[1, 0, 1], [0, 0, 0], [0, 1, 0], [1, 1, 1]]
INDICES = [[0, 2], [], [1], [2, 0, 1]]
NAMED = [[NAMES[index] for index in row] for row in INDICES]
TABLE = pd.DataFrame(TRUTH, columns=NAMES)
FORMS = {
    **{str(dtype): torch.tensor(TRUTH).to(dtype) for dtype in (torch.bool, torch.uint8, torch.int8, torch.bfloat16)},
    "nested": TRUTH,
    "rows": list(torch.tensor(TRUTH)),
    "array": np.array(TRUTH, float),
    "sparse": scipy.sparse.csr_array(TRUTH),
    "sparse tensor": torch.tensor(TRUTH).to_sparse(),
    "sparse rows": [row.to_sparse() for row in torch.tensor(TRUTH)],
    "dicts": TABLE.iloc[:, ::-1].to_dict("records"),
    "series of dicts": pd.Series(TABLE.astype(bool).to_dict("records")),
    "dicts by number": [dict(enumerate(row)) for row in TRUTH],
    "indices": INDICES,
    "index tensors": [torch.tensor(row, dtype=torch.int64) for row in INDICES],
    "sets": list(map(set, INDICES)),
    "names": NAMED,
    "series": pd.Series(NAMED),
    "series of rows": pd.Series(list(np.array(TRUTH))),
    "joined": ["; ".join(row) for row in NAMED],
    "joined series": pd.Series(["|".join(row) or None for row in NAMED]),
    "joined numbers": ["0 2", "", "1", "[2, 0, 1]"],
    "one column": pd.DataFrame({"tags": NAMED}),
    "table": TABLE.iloc[:, ::-1],
    "prefixed table": TABLE.add_prefix("is_").astype("boolean").iloc[:, [1, 2, 0]],
}


def read(labels, names=NAMES, ignore_index=-100):
    return label_matrix(labels, torch.zeros(4, 3), -1, ignore_index, names).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(form):
    assert read(FORMS[form]) == TRUTH


def test_what_is_not_known():
    expected = [[1, -1, 1], [-1, -1, -1], *TRUTH[2:]]
    marked = np.array(expected)
    assert read(np.where(marked < 0, -100, marked)) == expected
    assert read(np.where(marked < 0, np.nan, marked)) == expected
    assert read(marked.astype(np.uint8), ignore_index=255) == expected
    assert read(pd.DataFrame(marked, columns=NAMES).astype("Int64").replace(-1, pd.NA)) == expected
    assert read([[0, 2], [-100], [1], [0, 1, 2]]) == [TRUTH[0], *expected[1:]]
    gaps = np.where(marked < 0, None, marked).tolist()
    assert read(gaps) == expected
    assert read([dict(zip(NAMES, row, strict=True)) for row in gaps]) == expected
    assert read([[0, 1, 2]] * 4) == [[1, 1, 1]] * 4


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.array(TRUTH) * 0.9, "Soft or smoothed"),
        (np.array(TRUTH, np.uint8) * 255, r"labels > 0.*ignore_index=255"),
        (np.array(TRUTH, np.uint8) * 156, "is 156"),  # -100 as a byte
        (np.array(TRUTH) * 2 - 1, "absent, turn it into 0.*ignore_index=-1"),
        (np.where(TRUTH, np.inf, 0), "is inf, not 0 or 1"),
        ([{"cat": 1}] * 4, "row 0 has 1 of the 3 labels"),
        ((TABLE * 0.9).to_dict("records"), "row 0 holds 0.9"),
        (TABLE.to_dict("list"), "one dict for all rows"),
        ([[0, 2], [-100, -100], [1, -100], [0, 1]], "Row 1 holds only -100"),
        (np.array(TRUTH)[:, :2], r"shape \(4, 2\)"),
        ([row[:2] for row in TRUTH], "has a label twice"),
        (torch.tensor([0, 1, 2, 1]), r"shape \(4,\)"),
        (INDICES[:3], "labels for 3 rows"),
        ([[0], [3], [], []], "'3' in row 1 is not one of the 3 classes"),
        (["cat", "cat;dgo", "", ""], "'dgo' in row 1"),
        (TABLE.rename(columns={"cat": "fox"}), "have the columns"),
    ],
)
def test_what_cannot_be_read_says_why(labels, message):
    with pytest.raises(ValueError, match=message):
        read(labels)


def test_lists_of_numbers_may_be_padded():
    assert read([[0, 2], [], [1, -100], [2, 0, 1, -100]]) == TRUTH
    assert read(INDICES, ignore_index=2) == TRUTH  # A class is never padding.


@pytest.mark.parametrize("rows", [3, 4])
def test_lists_that_a_loader_transposed_are_refused(rows):
    with pytest.raises(ValueError, match="a tensor for each class"):
        label_matrix(torch.utils.data.default_collate(TRUTH[:rows]), torch.zeros(rows, 3), -1, -100)


@pytest.mark.parametrize("prefix", ["", "tag_"])
def test_columns_numbered_out_of_order_need_names(prefix):
    logits, labels = tagged(200, 12)
    in_order = pd.DataFrame(labels.numpy()).add_prefix(prefix)
    as_text, scores = in_order.sort_index(axis=1), pd.DataFrame(logits.numpy()).add_prefix(prefix)
    rule = sv.AverageError(0.1, multilabel=True)
    expected = rule.fit(logits, labels).threshold
    assert rule.fit(logits, in_order).threshold == rule.fit(scores, as_text).threshold == expected
    for given in ((logits, as_text), (scores.sort_index(axis=1), pd.DataFrame(labels.numpy()))):
        with pytest.raises(ValueError, match="numbers are out of order"):
            sv.AverageError(0.1, multilabel=True).fit(*given)


@pytest.mark.parametrize("order", [[4, 3, 2, 1, 0], [1, 0, 2, 3, 4]])
def test_sets_without_names_warn_of_labels_in_another_order(order):
    scores, truth = (pd.DataFrame(each.numpy(), columns=list("abcde")) for each in tagged(500, 5))
    rule = sv.AverageError(0.1, multilabel=True).fit(scores, truth)
    expected = sv.evaluate(rule(scores), truth, multilabel=True).error
    assert sv.evaluate(rule.predict(scores), truth.iloc[:, order]).error == expected
    with pytest.warns(sv.LabelWarning, match="another order"):
        sv.evaluate(rule(scores), truth.iloc[:, order], multilabel=True)


def test_names_need_classes_with_names():
    with pytest.raises(ValueError, match="classes have no names"):
        read(NAMED, names=None)


def test_a_reordered_table_takes_labels_only_by_name():
    logits, labels = tagged(300, 3)
    scores, truth = (pd.DataFrame(each.numpy(), columns=NAMES) for each in (logits, labels))
    rule = sv.AverageError(0.2, per_class=True, multilabel=True).fit(scores, truth.iloc[:, ::-1])
    assert torch.equal(rule(logits), sv.AverageError(0.2, per_class=True, multilabel=True).fit(logits, labels)(logits))
    prediction = rule.predict(scores.iloc[:, [2, 0, 1]])
    assert sv.evaluate(prediction, truth).error == sv.evaluate(rule.predict(scores), truth).error
    assert rule.judge(prediction, truth) == rule.judge(rule.predict(scores), truth)
    with pytest.raises(ValueError, match="go by position"):
        sv.evaluate(prediction, labels)
