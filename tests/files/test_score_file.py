from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from tests.files.reading import npz, read_scores, text

LOGITS = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
LABELS = np.array([0, 2, 1, 1, 0, 2, 2, 1, 0, 0, 1, 2])
NAMES = ["cat", "sea lion", "shark, white"]
FILES = [f"photos/{number}.jpg" for number in range(12)]
SPREADSHEETS = [
    {},
    {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
    {"sep": ";", "decimal": ","},
    {"sep": "\t", "encoding": "utf-16"},
    {"decimal": ","},
    {"lineterminator": "\n\n"},
]


def assert_is_the_sample(read, labelled=True):
    np.testing.assert_allclose(read.scores, LOGITS, rtol=1e-6)
    assert read.from_logits
    assert read.labels.tolist() == LABELS.tolist() if labelled else read.labels is None


def test_the_frozen_sample_still_reads():
    read = read_scores(Path(__file__).parents[1] / "frozen" / "scores_v1.npz")
    assert read.scores.shape == (40, 4)
    assert read.class_names == ["ant", "bee", "cat", "dog"]
    assert (read.labels[:4].tolist(), read.files[1], read.groups[3]) == ([0, 1, 2, 3], "01.png", 1)
    assert read.provenance["train_size"] == 10_000


@pytest.mark.parametrize(
    "content",
    [
        {
            "logits": torch.tensor(LOGITS, requires_grad=True),
            "labels": torch.tensor(LABELS, dtype=torch.uint8),
        },
        {"logits": LOGITS.tolist(), "labels": LABELS.tolist(), "epoch": 3, "note": None},
        (torch.tensor(LOGITS), torch.tensor(LABELS)),
    ],
)
def test_torch_files(content):
    torch.save(content, "scores.pt")
    assert_is_the_sample(read_scores(Path("scores.pt"), "logits"))


@pytest.mark.parametrize("batch", [{"logits": torch.ones(4, 3), "labels": torch.ones(4)}, torch.ones(4, 3)])
def test_a_list_of_batches_names_its_remedy(batch):
    torch.save([batch, batch], "scores.pt")
    with pytest.raises(ValueError, match=r"list of batches; join them with torch\.cat"):
        read_scores(Path("scores.pt"), "logits")


def test_half_precision_is_widened():
    torch.save(torch.tensor(LOGITS).bfloat16(), "scores.pt")
    assert torch.equal(read_scores(Path("scores.pt"), "logits").scores, torch.tensor(LOGITS).bfloat16().float())


@pytest.mark.parametrize("scores", [LOGITS, LOGITS.astype(">f8"), np.asfortranarray(LOGITS)])
@pytest.mark.parametrize(
    "labels", [LABELS, LABELS[:, None].astype(float), np.eye(3)[LABELS], np.array(NAMES, "S")[LABELS]]
)
def test_numpy_files(scores, labels):
    np.save("scores.npy", scores)
    np.save("labels.npy", labels)
    names = text("\n".join(NAMES), "names.txt")
    assert_is_the_sample(read_scores(Path("scores.npy"), "logits", Path("labels.npy"), names))
    assert_is_the_sample(read_scores(npz(logits=scores, labels=labels, class_names=NAMES)))


@pytest.mark.parametrize("style", SPREADSHEETS)
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_bare_tables_however_pandas_saved_them(style, index, header):
    pd.DataFrame(LOGITS).to_csv("scores.csv", index=index, header=header, **style)
    pd.Series(LABELS).to_csv("labels.csv", index=index, header=header, **style)
    read = read_scores(Path("scores.csv"), "logits", Path("labels.csv"))
    assert_is_the_sample(read)
    assert read.class_names is None


@pytest.mark.parametrize("style", SPREADSHEETS)
@pytest.mark.parametrize("labels", [LABELS, LABELS.astype(float), np.array(NAMES)[LABELS]])
def test_tables_with_names_and_labels(style, labels):
    pd.DataFrame(LOGITS, columns=NAMES, index=FILES).assign(Label=labels).to_csv("scores.csv", **style)
    read = read_scores(Path("scores.csv"), "logits")
    assert_is_the_sample(read)
    assert (read.class_names, read.files) == (NAMES, FILES)


def test_accents_match_however_they_are_composed():
    read = read_scores(npz(logits=LOGITS[:1], class_names=["a", "b", "\xe9meu"], labels=["e\u0301meu"]))
    assert read.labels.tolist() == [2]


def test_capitals_and_spaces_matter_only_where_they_tell_classes_apart():
    scores = npz(logits=LOGITS[:3], class_names=["Sea lion", "a", "A"], labels=["sea\xa0LION", "A", "a"])
    assert read_scores(scores).labels.tolist() == [0, 2, 1]


def test_class_names_from_one_column_of_many():
    pd.DataFrame({"class": [0, 1, 2], "Name": NAMES, "note": "x"}).to_csv("names.csv", index=False)
    assert read_scores(npz(logits=LOGITS), class_names_path=Path("names.csv")).class_names == NAMES


def test_probabilities_declared_as_logits_are_noticed():
    with pytest.warns(sv.InputWarning, match="give --probabilities"):
        read_scores(npz(logits=np.full((2, 2), 0.5)))


def test_savetxt():
    np.savetxt("scores.txt", LOGITS, header="a b c")
    np.savetxt("labels.txt", LABELS)
    assert_is_the_sample(read_scores(Path("scores.txt"), "logits", Path("labels.txt")))


def test_classes_named_by_numbers_are_matched_by_name():
    pd.DataFrame(LOGITS, columns=[1, 2, 3]).to_csv("scores.csv", index=False)
    np.savetxt("labels.txt", LABELS + 1)
    with pytest.warns(sv.InputWarning, match="as class names"):
        assert_is_the_sample(read_scores(Path("scores.csv"), "logits", Path("labels.txt")))


def test_labels_are_joined_by_file_name():
    scores = npz(logits=LOGITS, files=FILES)
    table = pd.DataFrame({"image": [Path(file).name for file in FILES], "species": LABELS})
    table[::-1].to_csv("labels.csv")
    assert_is_the_sample(read_scores(scores, labels_path=Path("labels.csv")))
    table[1:].to_csv("labels.csv")
    with pytest.raises(ValueError, match=r"no label for 1 of the 12 rows, first of all photos/0\.jpg"):
        read_scores(scores, labels_path=Path("labels.csv"))


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [False, True])
def test_class_names_saved_by_pandas(header, index):
    pd.Series(NAMES).to_csv("names.csv", header=header, index=index)
    read = read_scores(npz(logits=LOGITS), class_names_path=Path("names.csv"))
    assert_is_the_sample(read, labelled=False)
    assert read.class_names == NAMES


def test_the_kind_is_declared_never_guessed():
    probabilities = np.full((2, 2), 0.5)
    assert not read_scores(npz(probabilities=probabilities)).from_logits
    assert not read_scores(npz(outputs=probabilities), "probabilities").from_logits
    with pytest.raises(ValueError, match="--logits or --probabilities"):
        read_scores(npz(outputs=probabilities))
    with pytest.raises(ValueError, match="contradicts --logits"):
        read_scores(npz(probabilities=probabilities), "logits")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"logits": LOGITS, "format_version": 3}, "version 3.*upgrade"),
        ({"fc.weight": LOGITS, "fc.bias": LABELS}, "a network's weights"),
        ({"a": LOGITS, "b": LOGITS}, "holds a, b"),
        ({"logits": LOGITS[:, 0], "labels": LABELS}, "suits two classes, not 3"),
        ({"logits": LOGITS[:0]}, r"shape \(0, 3\)"),
        ({"logits": [[0, 1], [np.nan, 1]]}, "row 1 .* NaN"),
        ({"probabilities": LOGITS}, "negative probability; if these are logits"),
        ({"probabilities": [[0.5, 0.5], [50, 50]]}, "row 1 .* sums to 100"),
        ({"logits": LOGITS, "labels": LABELS[1:]}, "11 labels for 12 rows"),
        ({"logits": LOGITS, "labels": 1 - np.eye(3)[LABELS]}, r"shape \(12, 3\) that are not one-hot"),
        ({"logits": LOGITS, "labels": LABELS + 1}, "'3' in row 1 .* subtract 1"),
        ({"logits": LOGITS, "labels": LABELS / 2}, "'0.5' in row 2"),
        ({"logits": LOGITS, "labels": ["cat"] * 12}, "--class-names"),
        ({"logits": LOGITS, "labels": ["catt"] * 12, "class_names": NAMES}, "nearest is 'cat'"),
        ({"logits": LOGITS, "labels": ["crane"] * 12, "class_names": ["crane", "crane", "x"]}, "two classes"),
        ({"logits": LOGITS, "class_names": NAMES[1:]}, "2 class names for 3 columns"),
        ({"logits": LOGITS, "class_names": np.array(NAMES, object)}, "Python objects"),
        ({"logits": LOGITS, "votes": np.zeros((12, 3))}, "at least one in each row"),
        ({"logits": LOGITS, "provenance": "mine"}, "JSON object"),
    ],
)
def test_bad_arrays_are_named(arrays, message):
    with pytest.raises(ValueError, match=message):
        read_scores(npz(**arrays))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\n0.5,0.1\n\n0.2\n0.1,0.1", "line 4, has 1 cells"),
        ("0.5,#N/A\n0.2,0.1\n", "line 1: '#N/A' is not a plain number"),
        (",0.3,0.2\n0.5,0.4,0.1\n", "line 1: a cell is empty"),
        ("a,b,c\n0.5,,0.1\n", "line 2: a cell is empty"),
        ("a;b\n0,5;0,1\n1.234;0,1\n", "point in a number on line 3"),
        ("0,1\n1,0\n0.5,0.5\n", "could be a header or scores"),
        ("".join(f"-0.5,0.{label}1,{label}\n" for label in LABELS), "column 3 has no heading, and is unlike"),
    ],
)
def test_bad_tables_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        read_scores(text(content), "logits")


@pytest.mark.parametrize("name", ["scores.npz", "scores.npy", "scores.pt"])
@pytest.mark.parametrize("kept", [0, 3, 150])
def test_truncated_files(name, kept):
    (torch.save(torch.tensor(LOGITS), name) if name.endswith("pt") else np.save("scores.npy", LOGITS))
    npz(logits=LOGITS)
    Path(name).write_bytes(Path(name).read_bytes()[:kept])
    with pytest.raises(ValueError, match="damaged"):
        read_scores(Path(name), "logits")


class MakesAFolder:
    def __reduce__(self):
        return Path.mkdir, (Path("ran"),)


def test_a_pickle_is_never_run():
    torch.save({"logits": MakesAFolder()}, "scores.pt")
    with pytest.raises(ValueError, match="unsafe"):
        read_scores(Path("scores.pt"))
    assert not Path("ran").exists()
