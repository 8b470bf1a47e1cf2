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
        (lambda rule, table: rule.fit(table, TEXT.replace("dog", "wolf")), "'wolf' in row"),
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
    with pytest.warns(sv.InputWarning, match="not their names"):
        assert torch.equal(scaling(shuffled), scaling(table)[:, [2, 0, 1]])


def test_numbers_that_name_columns_are_judged_as_they_were_fitted():
    table, kept = pd.DataFrame(P, columns=[1, 2, 3]), (LABELS < 2).numpy()
    rule = new_rule().fit(table, LABELS + 1)
    assert rule.judge(rule.predict(table[kept]), LABELS[kept] + 1) == EXPECTED.judge(EXPECTED(P[kept]), LABELS[kept])
    with pytest.raises(ValueError, match=r"result of predict\(\)"):
        rule.judge(rule(table[kept]), LABELS[kept] + 1)


def test_likely_mistakes_in_a_table_warn():
    table = pd.DataFrame(LOGITS.numpy(), columns=NAMES)
    with pytest.warns(sv.InputWarning, match="'label' holds whole numbers"):
        sv.AverageSize(2).fit(table.assign(label=LABELS.numpy()))
    with pytest.warns(sv.InputWarning, match="in another order"):
        sv.AverageError(0.1).fit(table.iloc[[1, 0, *range(2, 200)]], TEXT)


def test_a_rule_keeps_its_files_metadata(tmp_path):
    rule = sv.TopK(1)
    rule.metadata["stratum_names"] = ["1", "2"]
    rule.save_calibration(tmp_path / "first")
    sv.Rule.from_calibration(tmp_path / "first").save_calibration(tmp_path / "second")
    wrapped = sv.SetValuedClassifier(torch.nn.Identity(), sv.Rule.from_calibration(tmp_path / "second"))
    assert wrapped.metadata == rule.metadata


@pytest.mark.parametrize("fitted_on", [P, pd.DataFrame(P)], ids=["array", "table"])
@pytest.mark.parametrize("spelt", [int, str])
def test_columns_that_are_class_numbers_are_matched_too(fitted_on, spelt):
    rule, table = new_rule().fit(fitted_on, LABELS), pd.DataFrame(P)[[2, 0, 1]].rename(columns=spelt)
    assert torch.equal(rule(table), EXPECTED(P)[:, [2, 0, 1]])
    assert rule.judge(rule.predict(table), LABELS) == EXPECTED.judge(EXPECTED(P), LABELS)
    streamed = new_rule().update(fitted_on[:90], LABELS[:90]).update(table[90:], LABELS[90:]).finalize()
    assert torch.equal(streamed.threshold, EXPECTED.threshold)
    assert streamed.class_names is None


def test_a_fit_on_an_array_takes_a_table_of_other_names_by_position():
    logits, labels = draw(2000, 12, scale=1)
    rule = sv.AverageError(0.2, per_class=True).fit(logits, labels)
    table = pd.DataFrame(logits.numpy())
    assert torch.equal(rule(table.set_axis(list("lkjihgfedcba"), axis=1)), rule(logits))
    assert torch.equal(rule(table.add_prefix("logit_")), rule(logits))
    for columns in (sorted(map(str, range(12))), [f"grade_{11 - number}" for number in range(12)]):
        with pytest.warns(sv.InputWarning, match="taken by position"):
            assert torch.equal(rule(table.set_axis(columns, axis=1)), rule(logits))
        assert sv.TopK(1).predict(table.set_axis(columns, axis=1)).class_names == columns


def test_numbered_columns_keep_their_classes_under_any_rule_or_scaling():
    biased = LOGITS + torch.tensor([3.0, 0, 0])
    table = pd.DataFrame(biased.numpy())[[2, 0, 1]]
    for scaling in (None, sv.VectorScaling()):
        model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), scaling=scaling)
        model.calibrate([(biased, LABELS)], progress=False)
        assert model.predict(table).labels(NAMES) == model.predict(biased).labels(NAMES)
        assert model.rule.judge(model.predict(table), LABELS) == model.rule.judge(model(biased), LABELS)


def test_names_to_show_do_not_replace_the_columns_of_the_fit():
    table, model = pd.DataFrame(P, columns=NAMES), sv.SetValuedClassifier(torch.nn.Identity(), new_rule())
    model.metadata["class_names"] = ["F", "C", "D"]
    model.calibrate([(table, TEXT)], progress=False)
    assert torch.equal(model(table[["dog", "fox", "cat"]]), EXPECTED(P)[:, [2, 0, 1]])
    assert model.predict(P).class_names == ["F", "C", "D"]


def test_class_counts_beside_numbered_columns_out_of_order_warn():
    with pytest.warns(sv.InputWarning, match="Sort the columns"):
        sv.AverageSize(2, class_counts={0: 5, 1: 50, 2: 500}, from_logits=False).fit(pd.DataFrame(P)[[2, 0, 1]])


def test_a_mask_of_a_reordered_table_is_neither_judged_nor_tracked():
    table = pd.DataFrame(LOGITS.numpy(), columns=NAMES)
    rule = sv.AverageError(0.1).fit(table, LABELS)
    reordered, in_order = rule(table[["dog", "fox", "cat"]]), rule(table)
    with pytest.raises(ValueError, match=r"result of predict\(\)"):
        rule.track(reordered, LABELS)
    with pytest.raises(ValueError, match=r"result of predict\(\)"):
        rule.judge(rule(table[["dog", "fox", "cat"]])[:50], LABELS[:50])
    assert rule.judge(in_order, LABELS).value == pytest.approx(0.095)


def test_labels_name_numbered_columns_also_beside_an_array():
    rule, kept = new_rule().fit(pd.DataFrame(P, columns=[1, 2, 3]), LABELS + 1), (LABELS < 2).numpy()
    assert rule.judge(rule.predict(P[kept]), LABELS[kept] + 1) == EXPECTED.judge(EXPECTED(P[kept]), LABELS[kept])
    assert rule.predict(P).labels([3, 2, 1]) == EXPECTED.predict(P).labels([3, 2, 1])


@pytest.mark.parametrize("columns", [NAMES, None])
def test_whatever_comes_beside_the_rows_must_have_their_order(columns):
    index = np.arange(200)[::-1] + 1000
    table, labels = pd.DataFrame(LOGITS.numpy(), index, columns), pd.Series(LABELS.numpy(), index)
    strata = pd.Series(np.arange(200) // 100, index)
    rule = sv.AverageError(0.1, per_stratum=2).fit(table, labels, strata=strata)
    prediction = rule.predict(table, strata=strata)
    for mistake in (
        lambda: rule.fit(table, labels, strata=strata.sort_index()),
        lambda: rule(table, strata=strata.sort_index()),
        lambda: rule.predict(table, strata=strata.sort_index()),
        lambda: rule.judge(prediction, labels, strata=strata.sort_index()),
        lambda: rule.judge(prediction, labels.sort_index(), strata=strata),
        lambda: sv.APS(0.1).fit(table, labels, noise=(strata / 2).sort_index()),
    ):
        with pytest.raises(ValueError, match="in another order"):
            mistake()


@pytest.mark.parametrize("scaling", [sv.TemperatureScaling, sv.VectorScaling])
def test_the_wrapper_scales_a_table_and_keeps_its_names(scaling, tmp_path):
    def calibrated(*batches):
        model = sv.SetValuedClassifier(torch.nn.Identity(), new_rule(), scaling=scaling())
        return model.calibrate(batches, progress=False)

    table = pd.DataFrame(P, columns=NAMES)
    shuffled, expected = table[["dog", "fox", "cat"]], calibrated((P, LABELS))
    calibrated((table[:90], TEXT[:90]), (shuffled[90:], TEXT[90:])).save_calibration(tmp_path / "table")
    expected.metadata["class_names"] = NAMES
    expected.save_calibration(tmp_path / "array")
    for name in ("table", "array"):
        model = sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), tmp_path / name)
        assert torch.equal(model(shuffled), expected(P)[:, [2, 0, 1]])
        assert model.rule.judge(model.predict(shuffled), TEXT) == expected.rule.judge(expected(P), LABELS)
