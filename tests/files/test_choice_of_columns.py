"""The steps by which a table's scores are found, on tables that could mislead."""

import json

import numpy as np
import pandas as pd
import pytest

import setvalued_torch as sv
from tests.files.reading import (
    BEST,
    CLASSES,
    IDS,
    NOISE,
    SCORES,
    TRUTH,
    WORDS,
    N,
    assert_is_the_table,
    npz,
    read_scores,
    saved,
    table,
    text,
)

SHARE = np.random.default_rng(1).random(N)
LOGITS, CHANCES = SCORES["logits"], SCORES["probabilities"]


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize("heading", ["{name}_kind_pred_proba", "Tree ({name})", "m.{name}.out", "confidence({index})"])
def test_a_pattern_finds_the_scores_among_features(kind, heading):
    labels = TRUTH if "index" in heading else WORDS
    frame = pd.DataFrame({"ratio": SHARE, "x0": NOISE, "x1": NOISE[::-1], "x2": -NOISE})
    assert_is_the_table(read_scores(saved(frame.join(table(kind, heading, label=labels))), kind))


@pytest.mark.parametrize("heading", ["red.fox", "Red_Fox", "red-fox", "RED  FOX", "(red) fox"])
def test_case_and_punctuation_are_set_aside(heading):
    frame = table(label=np.array(["cat", "dog", "red fox"])[TRUTH]).rename(columns={"fox": heading})
    assert_is_the_table(read_scores(saved(frame), "probabilities"))


@pytest.mark.parametrize("heading", ["p{name}", "{name}Score"])
def test_a_pattern_needs_no_separator(heading):
    read = read_scores(saved(table(heading=heading, label=WORDS)), "probabilities")
    assert_is_the_table(read)
    assert read.class_names == CLASSES


@pytest.mark.parametrize("names", [["C", "C++", "C#"], ["A-", "A", "A+"], ["<=50K", ">50K", "50K"], ["-1", "0", "1"]])
def test_a_symbol_can_tell_classes_apart(names):
    frame = table(label=np.array(names)[TRUTH]).rename(columns=dict(zip(CLASSES, names, strict=True)))
    assert_is_the_table(
        read_scores(saved(frame.add_prefix("P_").rename(columns={"P_label": "label"})), "probabilities")
    )


@pytest.mark.parametrize(
    "features", [{"longitude": 2 + 3 * NOISE}, {"quality_score": 1e4 * SHARE, "longitude": 2 + NOISE}]
)
def test_a_feature_beside_logits_is_left_out_aloud(features):
    notes = []
    assert_is_the_table(read_scores(saved(table("logits", label=WORDS, **features)), "logits", report=notes.append))
    assert "no row is labelled longitude" in notes[0]


def test_a_common_class_that_is_never_a_label_stays_with_a_warning():
    frame = table("logits", label=WORDS)[TRUTH < 2].assign(fox=LOGITS[TRUTH < 2, 2] + 0.5)
    with pytest.warns(sv.LabelWarning, match="none is labelled fox"):
        assert read_scores(saved(pd.concat([frame] * 2)), "logits").class_names == CLASSES


def test_a_copy_of_the_true_logit_is_doubted():
    with pytest.warns(sv.LabelWarning, match="none is labelled true"):
        read_scores(saved(table("logits", "logit_{name}", logit_true=LOGITS[range(N), TRUTH], label=WORDS)), "logits")


def test_a_binary_logit_beside_a_feature_asks():
    with pytest.raises(ValueError, match=r"several sets.*\(bmi, score\).*--score-columns"):
        read_scores(saved(pd.DataFrame({"bmi": NOISE, "score": LOGITS[:, 0]})), "logits")


def test_pairs_of_label_and_score_are_sorted_by_number():
    pairs = [{"label": f"LABEL_{number}", "score": (number + 1) / 78} for number in range(12)][::-1]
    read = read_scores(text(json.dumps({"out": pairs}), "a.jsonl"), "probabilities")
    assert (read.scores[0] * 78).round().tolist() == list(range(1, 13))


def test_tokens_beside_a_mask_are_not_flattened():
    tokens = {"logits": LOGITS.reshape(20, 10, 3), "labels": TRUTH.reshape(20, 10)}
    assert_is_the_table(read_scores(npz(**tokens)))
    with pytest.raises(ValueError, match="a row for each pixel or token"):
        read_scores(npz(**tokens, attention_mask=np.ones((20, 10))))


def test_a_rare_class_that_is_never_a_label_stays():
    frame = table("logits", yak=NOISE - 3, label=WORDS)
    assert read_scores(saved(frame), "logits").class_names == [*CLASSES, "yak"]


@pytest.mark.parametrize("labels", [{}, {"label": TRUTH}])
def test_probabilities_and_their_logarithms_are_told_by_their_sum(labels):
    others = {"ratio": SHARE, "other": SHARE[::-1] / 50, **labels}
    assert_is_the_table(read_scores(saved(table(**others)), "probabilities"), labels.get("label"))
    read = read_scores(saved(np.log(table()).assign(depth=NOISE - 5, **others)), "logits")
    np.testing.assert_allclose(read.scores.exp(), CHANCES)


@pytest.mark.parametrize(
    "written",
    [
        json.dumps,
        lambda row: str(tuple(row)),
        lambda row: np.array2string(np.array(row), precision=12, max_line_width=20),
        lambda row: str(list(map(np.float64, row))),
        lambda row: f"tensor({row}, device='cuda:0', grad_fn=<SelectBackward0>)",
        lambda row: f"c({str(row)[1:-1]})",
        lambda row: str([row]),
        lambda row: str(dict(zip(np.array(CLASSES), np.array(row), strict=True))),
        lambda row: str(dict(zip(CLASSES, row, strict=True))),
    ],
)
@pytest.mark.parametrize("header", [True, False])
def test_a_list_in_each_cell(written, header):
    frame = pd.DataFrame({"outputs": list(map(written, LOGITS.tolist()))})
    frame = frame.assign(label=TRUTH, loss=SHARE, tokens="[101, 7, 102]") if header else frame
    assert_is_the_table(read_scores(saved(frame, header=header), "logits"), TRUTH if header else None)


@pytest.mark.parametrize("written", ["tensor({})".format, "[{}]".format, lambda label: str(np.eye(3)[label].tolist())])
def test_labels_as_tensors_print_them(written):
    assert_is_the_table(read_scores(saved(table(label=list(map(written, TRUTH)))), "probabilities"))


@pytest.mark.parametrize("name", ["scores.csv", "scores.parquet"])
def test_a_list_of_one_is_the_score_of_the_second_class(name):
    read = read_scores(saved(pd.DataFrame({"pred": SHARE[:, None].tolist()}), name), "probabilities")
    np.testing.assert_allclose(read.scores[:, 1], SHARE)


def test_of_several_lists_the_labels_or_a_flag_choose():
    features = np.random.default_rng(2).normal(size=(N, 3))
    frame = pd.DataFrame({"features": features.tolist(), "raw": LOGITS.tolist(), "shares": CHANCES.tolist()})
    for kind in SCORES:
        assert_is_the_table(read_scores(saved(frame.assign(label=TRUTH)), kind))
    with pytest.raises(ValueError, match=r"several sets.*--score-columns"):
        read_scores(saved(frame), "logits")
    assert_is_the_table(read_scores(saved(frame), "logits", score_columns="raw"), None)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'logits\n"[0.5, 1]"\n"[0.5, 1, 2]"', "line 3: '3 items for 2 classes'"),
        ("a.csv", 'id,logits\n1,"[0.5, 1]"\n2,', "line 3: a cell is empty"),
        ("a.csv", "id,logits\n1,[0.5 0.1 ... 0.3 0.2]", r"cut short with \.\.\."),
        ("a.csv", "[0.5, 0.1, 0.3, 0.2]\n[0.5, 0.1, 0.3, 0.2]", "delimiter cuts apart; quote them"),
        ("a.csv", "a,b\n0.1,0.5\n0.3,0.5\n0.2,(0.5)", r"line 4: '\(0\.5\)' is not a plain number"),
        ("a.jsonl", '// scores\n{"logits": [0.5, 1]}', "line 1, is not JSON"),
        ("a.jsonl", '{"logits": null, "x": 0.5}\n{"logits": [0.5, 1], "x": 0.5}', "line 1: a cell is empty"),
        ("a.jsonl", '{"logits": [0.5, 1]}\n{"logits": [0.5, null]}', "line 2: 'null' is not a plain number"),
        ("a.jsonl", '{"logits": [0.5, 1]}\n{"logits": [0.5, 1]}\n{"logits": [0.', "line 3, is not JSON"),
        ("a.jsonl", '{"logits": [0.5, 1]}\n' * 60 + '{"logits": [0.5, 1], "label": 1}', "line 61.* key 'label'"),
        ("a.jsonl", '{"a": ' + "[" * 200 + "]" * 200 + "}", "nested too deeply"),
    ],
)
def test_bad_lists_and_lines_are_named(name, content, message):
    with pytest.raises(ValueError, match=message):
        read_scores(text(content, name), "logits")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.jsonl", {"lines": True}),
        ("a.jsonl.gz", {"lines": True}),
        ("a.txt", {"lines": True}),
        ("a.json", {"indent": 1}),
    ],
)
@pytest.mark.parametrize("scores", [table("logits"), pd.DataFrame({"logits": LOGITS.tolist()})])
def test_json_records(name, options, scores):
    scores.assign(id=IDS, label=TRUTH).to_json(name, orient="records", double_precision=15, **options)
    read = read_scores(name, "logits")
    assert_is_the_table(read)
    assert read.files == list(map(str, IDS))


def test_labels_in_json_lines():
    pd.DataFrame({"id": IDS, "label": WORDS})[::-1].to_json("labels.jsonl", orient="records", lines=True)
    assert_is_the_table(read_scores(saved(table(id=IDS)), "probabilities", "labels.jsonl"))


@pytest.mark.parametrize(
    "preamble", ["Scores\n", "model,resnet\ndate,2024-01-31\n\n", "# run 7: a, b, c, d, e, f\n", "Scores,,,\nby,me,,\n"]
)
def test_a_preamble_is_skipped_aloud(preamble):
    with pytest.warns(sv.InputWarning, match="above the table"):
        read = read_scores(text(preamble + table(label=WORDS).to_csv(index=False)), "probabilities")
    assert_is_the_table(read)


@pytest.mark.parametrize("place", [0, 1, 3])
def test_an_empty_column_without_a_header(place):
    frames = {kind: table(kind) for kind in SCORES}
    for frame in frames.values():
        frame.insert(place, "empty", "")
    assert_is_the_table(read_scores(saved(frames["probabilities"], header=False), "probabilities"), None)
    with pytest.warns(sv.InputWarning, match=f"column {place + 1}, which is empty"):
        assert_is_the_table(read_scores(saved(frames["logits"], header=False), "logits"), None)


def test_the_likeliest_labels_come_first():
    counts = np.random.default_rng(3).integers(3, size=(N, 60))
    frame = pd.DataFrame(counts).add_prefix("q").join(table(guess=np.array(CLASSES)[BEST]))
    frame.insert(30, "species", WORDS)
    with pytest.raises(ValueError, match="--label-column with one of: species, "):
        read_scores(saved(frame), "probabilities").require_labels("This")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"logits": LOGITS, "labels": [3, *TRUTH[1:]]}, r"'3' in row 0 .* leave it blank if the class is not known\.$"),
        ({"probabilities": np.r_[CHANCES, [[0, 0, 0]]]}, r"row 200 .* sums to 0, .* mend or remove it \(1 such"),
        ({"probabilities": np.r_[CHANCES, [[-1, 1, 1]]]}, "row 200 .* negative .* mend or remove it"),
    ],
)
def test_one_bad_row_gets_no_advice_about_all(arrays, message):
    with pytest.raises(ValueError, match=message):
        read_scores(npz(**arrays))
