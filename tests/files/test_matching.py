"""Rows are matched by id and classes by name, never by position."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import setvalued_torch as sv
from tests.files.reading import (
    CLASSES,
    IDS,
    NOISE,
    SCORES,
    SHUFFLE,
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

LOGITS = SCORES["logits"]


def shuffled_labels(heading, ids=IDS, name="labels.csv"):
    return saved(pd.DataFrame({heading: ids, "label": WORDS}).iloc[SHUFFLE], name)


@pytest.mark.parametrize(("ours", "theirs"), [("id", "image_id"), ("sku", "sku"), ("sample_no", "image_id")])
@pytest.mark.parametrize("ids", [IDS, [f"x{number}" for number in IDS], IDS + 2**60])
@pytest.mark.parametrize("name", ["labels.csv", "labels.parquet"])
def test_labels_are_matched_by_id(ours, theirs, ids, name):
    assert_is_the_table(read_scores(saved(table(**{ours: ids})), "probabilities", shuffled_labels(theirs, ids, name)))


@pytest.mark.parametrize("name", ["ids", "image_id", "sku"])
def test_an_array_of_ids_finds_its_labels(name):
    scores = npz(logits=LOGITS, **{name: IDS})
    assert_is_the_table(read_scores(scores, "logits", shuffled_labels("id"), class_names_path=text("cat\ndog\nfox")))
    assert read_scores(scores).files is None


def test_labels_in_json_and_in_arrays_are_matched_by_id():
    scores = saved(table(id=IDS))
    by_id = {str(IDS[row]): WORDS[row] for row in SHUFFLE}
    np.savez("labels.npz", labels=TRUTH[SHUFFLE], image_ids=IDS[SHUFFLE])
    for labels in (text(json.dumps(by_id), "a.json"), text(json.dumps(TRUTH.tolist()), "b.json"), "labels.npz"):
        assert_is_the_table(read_scores(scores, "probabilities", labels))


def test_one_hot_labels_are_named():
    labels = saved(pd.get_dummies(WORDS, dtype=int).assign(id=IDS), "labels.csv")
    with pytest.raises(ValueError, match="one-hot"):
        read_scores(saved(table(id=IDS)), "probabilities", labels)


def test_ids_that_only_count_the_rows_are_matched_too():
    ids = np.arange(N)
    assert_is_the_table(read_scores(saved(table(id=ids)), "probabilities", shuffled_labels("image_id", ids)))


def test_labels_with_ids_for_scores_without():
    with pytest.warns(sv.LabelWarning, match=r"no better than chance.*--id-column"):
        read_scores(saved(table()), "probabilities", shuffled_labels("id"))
    with pytest.warns(sv.LabelWarning, match="in the order of its ids"):
        assert_is_the_table(read_scores(saved(table()), "probabilities", shuffled_labels("id", np.sort(IDS))))


@pytest.mark.parametrize("heading", ["{name}", "prob_{name}"])
@pytest.mark.parametrize("labels", [WORDS, TRUTH, 2 - TRUTH])
def test_columns_are_matched_by_name(heading, labels):
    path = saved(table(heading=heading).iloc[:, ::-1].assign(label=labels))
    names = text("cat\ndog\nfox", "names.txt")
    for known in ({"class_names_path": names}, {"fitted": CLASSES}, {"class_names_path": names, "fitted": CLASSES}):
        read = read_scores(path, "probabilities", **known)
        assert_is_the_table(read)
        assert read.class_names == CLASSES


def test_numbered_columns_out_of_order_for_a_calibration_with_no_names():
    path = saved(table(heading="class_{index}").iloc[:, ::-1])
    with pytest.warns(
        sv.InputWarning, match="no class names, so its classes were taken to be class_2, class_1, class_0"
    ):
        read_scores(path, "probabilities", fitted=[])


def test_votes_and_counts_move_with_their_columns():
    votes = np.eye(3)[TRUTH]
    arrays = {"logits": LOGITS[:, ::-1], "votes": votes[:, ::-1], "class_counts": [2, 30, 500], "labels": 2 - TRUTH}
    read = read_scores(npz(**arrays, class_names=CLASSES[::-1], format_version=2), fitted=CLASSES)
    assert_is_the_table(read)
    assert (read.votes.tolist(), read.class_counts.tolist()) == (votes.tolist(), [500, 30, 2])


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"fitted": ["cat", "dog", "yak"]}, "only fitted.json has yak; only scores.csv has fox.*--class-names"),
        ({"class_names_path": "names.txt"}, "'dog' is class 0 in names.txt but class 1 in scores.csv"),
    ],
)
def test_classes_that_match_in_part_are_refused(known, message):
    text("dog\ncat\nyak", "names.txt")
    with pytest.raises(ValueError, match=message):
        read_scores(saved(table()), "probabilities", **known)


def test_numbers_as_names_have_one_reading_in_arrays_and_tables():
    logits = np.column_stack([LOGITS, NOISE - 9])
    assert read_scores(npz(logits=logits, labels=TRUTH + 1, class_names=[1, 2, 3, 4])).labels.tolist() == list(TRUTH)
    frame = pd.DataFrame(logits, columns=[1, 2, 3, 4]).assign(label=TRUTH + 1)
    assert read_scores(saved(frame), "logits").labels.tolist() == list(TRUTH)
    few = npz(logits=logits[:3], labels=[1, 2, 3], class_names=[1, 2, 3, 4])
    with pytest.warns(sv.LabelWarning, match="--numeric-labels names or columns"):
        read_scores(few)
    assert read_scores(few, numeric_labels="columns").labels.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("names.txt", json.dumps(CLASSES)),
        ("names.json", json.dumps(CLASSES, indent=1)),
        ("names.json", '{"2": "fox", "0": "cat", "1": "dog"}'),
        ("names.json", '{"0": ["n00000001", "cat"], "1": ["n00000002", "dog"], "2": ["n00000003", "fox"]}'),
        ("names.json", '{"fox": 2, "cat": 0, "dog": 1}'),
        ("config.json", '{"size": 4, "id2label": {"0": "cat", "1": "dog", "2": "fox"}}'),
        ("names.txt", "{0: 'cat',\n 1: 'dog',\n 2: \"fox\"}"),
        ("names.txt", "n00000001 cat\nn00000002 dog\nn00000003 fox"),
        ("names.txt", "cat 0\ndog 1\nfox 2"),
        ("names.csv", "id,name\n0,cat\n1,dog\n2,fox"),
    ],
)
def test_files_of_names(name, content):
    assert read_scores(npz(logits=LOGITS), class_names_path=text(content, name)).class_names == CLASSES


@pytest.mark.parametrize(
    "content",
    [
        "500\n30\n2\n",
        "500,30,2",
        "[500  30   2]",
        "[500, 30, 2]",
        '{"dog": 30, "cat": 500, "fox": 2}',
        "label,count\nfox,2\ncat,500\ndog,30",
        "label,count\n2,2\n0,500\n1,30",
        "label,0\ncat,500\ndog,30\nfox,2",
        "species,0\n0,500\n1,30\n2,2",
        ",label,0\n0,fox,2\n1,cat,500\n2,dog,30",
        "  2 fox\n500 cat\n 30 dog",
        "  2 2\n500 0\n 30 1",
        "fox,2\ncat,500\ndog,30\nTotal,532",
        "fox: 2\ncat: 500\ndog: 30",
        "fox,cat,dog\n2,500,30",
        ",name,count\n0,fox,2\n1,cat,500\n2,dog,30",
    ],
)
def test_files_of_counts(content):
    path = npz(logits=LOGITS, class_names=CLASSES, class_counts=[1, 1, 1])
    assert read_scores(path, class_counts=text(content, "counts.txt")).class_counts.tolist() == [500, 30, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("500\n30", "2 counts for 3 classes"),
        ("cat,500\ndog,0\nfox,2", "count of 'dog' is '0'"),
        ("cat;1.000\ndog;30\nfox;2", "no separator"),
        ("cat,500\ndog,30\nyak,2", "counts for yak"),
        ("cat,500\ndog,30\ndog,2", "a class twice"),
        ("500\n30\n2", "whose orders differ"),
    ],
)
def test_bad_counts_are_named(content, message):
    path, names = npz(logits=LOGITS, class_names=CLASSES), text("fox\ndog\ncat", "names.txt")
    with pytest.raises(ValueError, match=message):
        read_scores(path, class_names_path=names, class_counts=text(content, "counts.txt"))


def test_counts_with_thousands():
    counts = text("cat;12.500\ndog;1 030\nfox;2", "counts.csv")
    read = read_scores(npz(logits=LOGITS, class_names=CLASSES), class_counts=counts)
    assert read.class_counts.tolist() == [12500, 1030, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("LOC_val_solution.csv", "LOC_synset_mapping.txt"),
        ("val.txt", "imagenet_class_index.json"),
        ("ILSVRC2012_devkit_t12", "imagenet_class_index.json"),
    ],
)
@pytest.mark.parametrize("has_files", [False, True])
def test_imagenets_own_files(data_dir, imagenet, labels, names, has_files):
    logits, truth = (part[:100].numpy() for part in imagenet)
    files = {"files": [f"ILSVRC2012_val_{number:08d}.JPEG" for number in range(1, 101)]} if has_files else {}
    folder = Path(data_dir, "imagenet/labels")
    read = read_scores(npz(logits=logits, **files), None, folder / labels, folder / names)
    assert read.labels.tolist() == truth.tolist()
    assert read.class_names[0].startswith("tench")


@pytest.mark.parametrize("name", ["id", "sku"])
@pytest.mark.parametrize("step", [1, -2])
def test_ids_that_parquet_holds_as_a_range(name, step):
    ids, index = 1000 + step * np.arange(N), pd.RangeIndex(1000, 1000 + step * N, step, name=name)
    labels = saved(pd.DataFrame({"label": WORDS[SHUFFLE]}, index), "labels.parquet")
    assert_is_the_table(read_scores(saved(table(**{name: ids[np.argsort(SHUFFLE)]})), "probabilities", labels))
    scores = saved(table().set_axis(index), "scores.parquet")
    assert_is_the_table(read_scores(scores, "probabilities", shuffled_labels(name, ids)))


@pytest.mark.parametrize("columns", [None, "1-"])
def test_a_range_is_neither_scores_nor_labels(columns):
    scores = saved(table("logits")[:4].rename_axis("row"), "scores.parquet")
    labels = saved(pd.DataFrame({"species": WORDS[:4]}).rename_axis("line"), "labels.parquet")
    read = read_scores(scores, "logits", labels, score_columns=columns)
    assert (read.class_names, read.labels.tolist()) == (CLASSES, TRUTH[:4].tolist())


@pytest.mark.parametrize("others", [{}, {"id": IDS}])
@pytest.mark.parametrize("kind", SCORES)
def test_labels_of_other_rows_are_noticed(kind, others):
    np.save("labels.npy", TRUTH[SHUFFLE])
    for labels in ("labels.npy", text("\n".join(np.sort(WORDS)), "labels.txt")):
        with pytest.warns(sv.LabelWarning, match=r"no better than chance.*--id-column"):
            read_scores(saved(table(kind, **others)), kind, labels)


@pytest.mark.parametrize("n_rows", [30, 300, 3000])
@pytest.mark.parametrize(("spread", "bias"), [(0.05, 0), (0.5, 0), (0.5, 4), (3, 0)])
def test_a_weak_classifier_with_sorted_labels_is_not_doubted(n_rows, spread, bias):
    random = np.random.default_rng(0)
    logits = spread * random.normal(size=(n_rows, 3)) + [bias, 0, 0]
    labels = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
    np.save("labels.npy", np.sort(labels))
    read_scores(npz(logits=2 * logits[np.argsort(labels)]), None, "labels.npy")


@pytest.mark.parametrize("name", ["names.txt", "names.csv"])
@pytest.mark.parametrize("line", ["{0} {1}", "{0},{1}", "{0}: {1}", "{0}\t{1}", "{1} {0}"])
@pytest.mark.parametrize("first", [0, 1])
def test_numbers_beside_names_give_their_order(name, line, first):
    names = text("\n".join(line.format(CLASSES[index], first + index) for index in (2, 0, 1)), name)
    with pytest.warns(sv.InputWarning, match="in the order of their numbers"):
        assert read_scores(npz(logits=LOGITS), class_names_path=names).class_names == CLASSES


@pytest.mark.parametrize("names", [["type 2", "type 0", "type 1"], ["Apollo 11", "Gemini 4", "Vostok 1"]])
def test_a_number_may_be_part_of_a_name(names):
    assert read_scores(npz(logits=LOGITS), class_names_path=text("\n".join(names), "names.txt")).class_names == names
