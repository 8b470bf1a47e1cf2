"""Tables as people have them: which columns are scores, and which rows are examples."""

import csv
from itertools import permutations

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

FOLDS = np.arange(N) % 5
CONFIDENCE = SCORES["probabilities"].max(axis=1)


def test_an_out_of_fold_table_in_any_order_of_columns():
    frame = table(heading="prob_{name}", id=IDS, fold=FOLDS, target=WORDS)[:20]
    for first in permutations(["id", "fold", "target", "prob_cat"]):
        read = read_scores(saved(frame[[*first[:3], "prob_dog", first[3], "prob_fox"]]), "probabilities")
        assert [read.class_names[label] for label in read.labels] == WORDS[:20].tolist()
        np.testing.assert_allclose(read.scores, frame[[f"prob_{name}" for name in read.class_names]])
        assert read.files == list(map(str, IDS[:20]))


@pytest.mark.parametrize("name", ["scores.csv", "scores.csv.gz", "scores.csv.zip", "scores.csv.xz", "scores.parquet"])
def test_it_says_what_it_took_in_any_format(name):
    notes = []
    frame = table(heading="prob_{name}", id=IDS, fold=FOLDS, target=pd.Categorical(WORDS), pred=BEST)
    read = read_scores(saved(frame, name), "probabilities", report=notes.append)
    assert_is_the_table(read)
    assert read.class_names == CLASSES
    assert notes == [
        f"{name}: 200 rows, 3 classes, top-1 accuracy {np.mean(BEST == TRUTH):.1%}; "
        "scores: prob_cat, prob_dog, prob_fox; labels: target; ids: id; left out: fold, pred"
    ]


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize(
    ("heading", "others"),
    [
        ("{name}", {"fold": 0, "label": WORDS}),
        ("pred_{name}", {"pred_cat_std": abs(NOISE), "pred_dog_std": NOISE**2, "label": WORDS}),
        ("{name}", {"split": 0, "seed": 0, "label": TRUTH}),
        ("{name}", {"confidence": CONFIDENCE, "label": TRUTH}),
        ("pred_{index}", {"kfold": FOLDS, "target": TRUTH, "pred": BEST, "confidence": CONFIDENCE}),
        ("class_{index}", {"y": TRUTH, "correct": (BEST == TRUTH) * 1, "loss": -np.log(CONFIDENCE)}),
        (".pred_{name}", {".pred_class": "cat", ".row": IDS, "id": "Fold1", "truth": WORDS}),
        ("P (species={name})", {"y_true": WORDS, "label": BEST, "text": "a line,\nand another"}),
    ],
)
def test_other_columns_are_left_out(kind, heading, others):
    assert_is_the_table(read_scores(saved(table(kind, heading, **others)), kind))


@pytest.mark.parametrize("kind", SCORES)
def test_the_flag_chooses_between_logits_and_probabilities(kind):
    both = pd.concat([table("logits", "logit_{name}"), table(heading="prob_{name}", label=WORDS)], axis=1)
    assert_is_the_table(read_scores(saved(both), kind))


@pytest.mark.parametrize(
    "others", [{"split": 0}, {"run": 3}, {"depth": 3}, {"lr": 0.01}, {"Total": SCORES["logits"].sum(axis=1)}]
)
def test_a_setting_or_a_sum_is_no_logit(others):
    assert_is_the_table(read_scores(saved(table("logits", **others)), "logits"), None)


@pytest.mark.parametrize("names", [["id", "target", "group"], ["x", "y", "z"], ["win", "draw", "loss"]])
@pytest.mark.parametrize("kind", SCORES)
def test_classes_may_have_the_names_of_other_columns(names, kind):
    assert read_scores(saved(table(kind).set_axis(names, axis=1)), kind).class_names == names


def test_a_class_that_never_has_any_probability_stays():
    assert read_scores(saved(table(seed=0.0)[:5]), "probabilities").class_names == [*CLASSES, "seed"]
    read = read_scores(saved(table(**{"poppy seed": 0, "fold": 0, "label": TRUTH})), "probabilities")
    assert read.class_names == [*CLASSES, "poppy seed"]


@pytest.mark.parametrize(("labels", "first"), [(TRUTH, "prob_cat"), (WORDS, "cat"), ("prob_dog", "prob_cat")])
def test_a_bare_table_names_its_classes_as_its_labels_do(labels, first):
    assert read_scores(saved(table(heading="prob_{name}", label=labels)), "probabilities").class_names[0] == first


@pytest.mark.parametrize(
    ("frame", "kind", "message"),
    [
        (table("logits", longitude=NOISE, label=TRUTH), "logits", "none is labelled longitude.*--score-columns"),
        (table("logits", width=abs(NOISE)), "logits", "took width for a class.*--score-columns"),
        (table("logits", "score_{name}", depth=NOISE), "logits", "took depth for a class.*--score-columns"),
        (pd.DataFrame({"score": np.maximum(CONFIDENCE, 0.5)}), "probabilities", "whichever class was predicted"),
        (table(label=BEST, species=TRUTH), "probabilities", "--label-column.*could also be in: species"),
        (table(label=np.array(CLASSES)[BEST], y=TRUTH), "probabilities", "could also be in: y"),
        (table("logits", label=BEST, gt=WORDS), "logits", "could also be in: gt"),
        (
            pd.DataFrame({"label": NOISE > 0, "score": 1 / (1 + np.exp(-NOISE))}),
            "probabilities",
            "predictions.*--labels",
        ),
        (pd.DataFrame({"a": NOISE, "b": -NOISE, "label": (NOISE < 0) * 1})[:150], "logits", "predictions.*--labels"),
    ],
)
def test_a_doubt_names_its_flag(frame, kind, message):
    with pytest.warns(sv.InputWarning, match=message):
        read_scores(saved(frame), kind)


@pytest.mark.parametrize(
    ("frame", "kind", "message"),
    [
        (table("logits", "a_logit_{name}").join(table("logits", "b_logit_{name}")), "logits", "several sets.*--score"),
        (table(heading="a_{name}", label=WORDS).join(table(heading="b_{name}")), "probabilities", "several sets"),
        (table(ratio=CONFIDENCE / 2)[["ratio"]].join(table() * 100), "probabilities", "not to 1"),
        (table(label=TRUTH, target=BEST), "probabilities", "both 'label' and 'target'.*--label-column"),
        (
            table(heading="a_prob_{name}").join(table(heading="b_prob_{name}")),
            "probabilities",
            "sums to 2.*--score-col",
        ),
        (table() * 100, "probabilities", "percentages, divide them by 100"),
        (1 / (1 + np.exp(-table("logits"))), "probabilities", "sigmoid on each label.*--multilabel"),
        (table(label="cat dog"), "probabilities", "multi-label"),
        (table(fold=FOLDS, label=7), "probabilities", "'7' in row 0.*Took scores: cat, dog, fox; labels: label; left"),
    ],
)
def test_what_is_ambiguous_says_why(frame, kind, message):
    with pytest.raises(ValueError, match=message):
        read_scores(saved(frame), kind)


@pytest.mark.parametrize("columns", ["a_cat,a_dog,a_fox", "a_*", "1-3", "1,2-3"])
def test_flags_choose_the_columns(columns):
    path = saved(table("logits", "a_{name}", depth=NOISE, species=WORDS, sku=IDS, site=FOLDS + 2020, herd=IDS // 2))
    flags = {"label_column": "species", "id_column": "sku", "stratum_column": "site", "group_column": "herd"}
    read = read_scores(path, "logits", score_columns=columns, **flags)
    assert_is_the_table(read)
    assert (read.class_names, read.files[0], read.groups[0]) == (CLASSES, str(IDS[0]), str(IDS[0] // 2))
    assert (read.strata.tolist(), read.stratum_names[0]) == (FOLDS.tolist(), "2020")


def test_positions_serve_a_file_with_no_header():
    path = saved(table(id=IDS, label=TRUTH)[["id", "label", *CLASSES]], header=False)
    with pytest.raises(ValueError, match="--label-column with one of: column 2, column 1"):
        read_scores(path, "probabilities").require_labels("This")
    assert_is_the_table(read_scores(path, "probabilities", label_column="column 2"))
    assert_is_the_table(read_scores(path, "probabilities", score_columns="3-", label_column="2", id_column="1"))
    with pytest.raises(ValueError, match="count from 1 to 5"):
        read_scores(path, "probabilities", score_columns="0-2")


def test_flags_choose_arrays():
    path = npz(a=SCORES["logits"], b=SCORES["probabilities"], kind=TRUTH, site=np.roll(WORDS, 1))
    with pytest.raises(ValueError, match="--label-column with one of: kind, site, b"):
        read_scores(path, "logits", score_columns="a").require_labels("This")
    read = read_scores(path, "logits", score_columns="a", label_column="kind", stratum_column="site")
    assert_is_the_table(read)
    assert (read.strata.tolist(), read.stratum_names) == (np.roll(TRUTH, 1).tolist(), CLASSES)


def test_another_format_is_named():
    table().to_json("scores.json")
    with pytest.raises(ValueError, match='orient="records", lines=True'):
        read_scores("scores.json", "probabilities")
    with pytest.raises(ValueError, match="save them as CSV"):
        read_scores(text("", "scores.pkl"), "probabilities")


def test_a_parquet_column_of_lists():
    frame = pd.DataFrame({"logits": list(SCORES["logits"]), "label": TRUTH})
    assert_is_the_table(read_scores(saved(frame, "scores.parquet"), "logits"))


def test_windows_1252_is_read_aloud():
    names = ["chat", "âne", "émeu"]
    path = saved(table().set_axis(names, axis=1), encoding="cp1252", sep=";", decimal=",")
    with pytest.warns(sv.InputWarning, match="read as Windows-1252"):
        assert read_scores(path, "probabilities").class_names == names


def test_rounded_probabilities_are_scaled_but_a_missing_class_is_refused():
    with pytest.warns(sv.InputWarning, match="rounded"):
        read = read_scores(text("a,b,c,d,e\n0.21,0.21,0.2,0.2,0.2\n0.2,0.2,0.2,0.2,0.2"), "probabilities")
    np.testing.assert_allclose(read.scores.sum(1), 1)
    with pytest.raises(ValueError, match="not to 1"):
        read_scores(saved(table().round(2)[["cat", "dog"]]), "probabilities")


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize("column", ["id", "text", "fold", None])
def test_a_row_of_totals_is_left_out_aloud(kind, column):
    frame = table(kind, id=IDS, text="hello", fold=FOLDS) if column else table(kind)
    totals = dict(zip(CLASSES, SCORES[kind].sum(axis=0), strict=True)) | ({column: "Total:"} if column else {})
    path = saved(pd.concat([frame.astype(object), pd.DataFrame([totals])]))
    with pytest.warns(sv.InputWarning, match=r"left out .*(Total|total)"):
        assert_is_the_table(read_scores(path, kind), None)


def test_an_empty_last_column_is_left_out_aloud():
    with pytest.warns(sv.InputWarning, match="left out column 4, which is empty"):
        assert_is_the_table(read_scores(saved(table("logits", end=""), header=False), "logits"), None)


def test_an_example_called_mean_stays():
    assert read_scores(saved(table(id=[*IDS[1:], "mean"])), "probabilities").files[-1] == "mean"


IS_DOG, CHANCE = TRUTH == 1, SCORES["probabilities"][:, 1]


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"id": IDS, "pred": CHANCE, "target": IS_DOG * 1, "fold": FOLDS}, None),
        ({"y_pred": CHANCE, "label": IS_DOG, "income": 1000 * abs(NOISE)}, None),
        ({"p0": 1 - CHANCE, "label": IS_DOG * 1}, None),
        ({"prob": CHANCE, "label": IS_DOG * 2 - 1}, ["-1", "1"]),
        ({"score": CHANCE, "label": np.where(IS_DOG, "dog", "cat")}, ["cat", "dog"]),
        ({"score": 1 - CHANCE, "label": np.where(IS_DOG, "dog", "cat")}, ["cat", "dog"]),
        ({"prob_dog": CHANCE, "label": np.where(IS_DOG, "dog", "cat")}, ["cat", "dog"]),
        ({"prob_cat": 1 - CHANCE, "label": np.where(IS_DOG, "dog", "cat")}, ["cat", "dog"]),
        ({"prob_1": CHANCE, "label": np.where(IS_DOG, "dog", "other")}, ["other", "dog"]),
    ],
)
def test_one_column_is_two_classes(columns, names):
    read = read_scores(saved(pd.DataFrame(columns)), "probabilities")
    np.testing.assert_allclose(read.scores, np.column_stack([1 - CHANCE, CHANCE]), atol=1e-12)
    assert (read.labels.tolist(), read.class_names) == (IS_DOG.tolist(), names)


def test_one_column_of_logits_keeps_its_sigmoid():
    read = read_scores(saved(pd.DataFrame({"logit": NOISE, "feature": NOISE[::-1]})), "logits")
    np.testing.assert_allclose(read.scores.softmax(1)[:, 1], 1 / (1 + np.exp(-NOISE)))


def test_one_column_follows_its_heading_or_says_that_it_cannot_tell():
    read = read_scores(saved(pd.DataFrame({"prob_dog": CHANCE})), "probabilities", fitted=["dog", "other"])
    np.testing.assert_allclose(read.scores[:, 0], CHANCE)
    with pytest.warns(sv.InputWarning, match="score of 'other', which sorts last"):
        read_scores(npz(logits=NOISE, labels=np.where(IS_DOG, "dog", "other")))


@pytest.mark.parametrize("scale", [0.01, 0.5, 5])
def test_a_perfect_network_on_few_rows_is_not_doubted_however_timid(scale):
    labels = np.where(np.arange(N) % 4, 0, TRUTH)
    logits = scale * (SCORES["logits"] - 2.5 * np.eye(3)[TRUTH] + 5 * np.eye(3)[labels])
    assert (logits.argmax(axis=1) == labels).all()
    frame = pd.DataFrame(logits, columns=CLASSES).assign(label=np.array(CLASSES)[labels], fold=0)
    assert read_scores(saved(frame[:150]), "logits").doubt is None


@pytest.mark.parametrize("decimals", [4, 16])
@pytest.mark.parametrize(
    "others",
    [
        {"lr": 0.001},
        {"sample_weight": 1 / N},
        {"sample_weight": abs(NOISE) / 1000},
        {"lambda": 0.0003, "lr": 0.001, "confidence": CONFIDENCE},
        {"lr": 0.1, "momentum": 0.9},
    ],
)
def test_a_small_number_beside_probabilities_is_no_class(others, decimals):
    frame = table().round(decimals).assign(label=TRUTH, **others)
    assert read_scores(saved(frame), "probabilities").class_names == CLASSES
    assert read_scores(saved(frame[:1]), "probabilities", fitted=CLASSES).class_names == CLASSES


def test_a_class_with_next_to_no_probability_stays():
    clipped = pd.DataFrame(np.eye(4)[TRUTH].clip(1e-4), columns=[*CLASSES, "yak"])
    named = table(yak=0.001, label=["yak", *WORDS[1:]])
    for frame in ((table() * 0.999).assign(yak=0.001), table(yak=0) + 1e-4, clipped, named):
        assert read_scores(saved(frame), "probabilities").class_names == [*CLASSES, "yak"]
    assert_is_the_table(read_scores(saved(table(lr=0.001), header=False), "probabilities"), None)


@pytest.mark.parametrize("labels", [TRUTH, WORDS])
@pytest.mark.parametrize("fitted", [None, CLASSES])
def test_one_hot_labels_beside_logits_are_left_out(labels, fitted):
    frame = pd.get_dummies(WORDS, dtype=int).join(table("logits", "logit_{name}", label=labels))
    assert_is_the_table(read_scores(saved(frame), "logits", fitted=fitted))


@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize("labels", [TRUTH, WORDS])
@pytest.mark.parametrize("names", [None, np.arange(N) + 1, [f"photo {number}" for number in IDS]])
def test_what_rs_write_table_writes(sep, labels, names):
    def written(frame, name):
        frame = frame if names is None else frame.set_axis(list(map(str, names)))
        return saved(frame, name, sep=sep, index=names is not None, index_label=False, quoting=csv.QUOTE_NONNUMERIC)

    assert_is_the_table(read_scores(written(table(label=labels), "scores.txt"), "probabilities"))
    if names is None or names[0] == 1:
        own_file = written(pd.DataFrame({"x": labels}), "labels.txt")
        assert_is_the_table(read_scores(written(table(), "scores.txt"), "probabilities", own_file))


def test_a_header_that_only_lacks_a_heading_is_refused():
    with pytest.raises(ValueError, match="3 cells where the first row has 2"):
        read_scores(text('"cat" "dog"\n0.5 0.25 0.25\n0.5 0.25 0.25'), "logits")
