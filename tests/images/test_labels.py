import pytest

from setvalued_torch.images.labels import IMAGENET_NAMES, LabelledFolder
from tests.pictures import touch


def rows_of(tmp_path, classes, n_outputs=1000, names=IMAGENET_NAMES):
    touch(tmp_path, *(f"{name}/{index:04d}.jpg" for index, name in enumerate(classes)))
    return LabelledFolder(tmp_path).rows(n_outputs, names)


@pytest.mark.parametrize("names", [IMAGENET_NAMES, None])
def test_numbered_folders_are_numbers_not_words(tmp_path, names):
    assert rows_of(tmp_path, range(1000), names=names).labels == list(range(1000))


@pytest.mark.parametrize("names", [IMAGENET_NAMES, None])
def test_some_wordnet_folders_keep_their_indices_and_both_cranes(tmp_path, names):
    rows = rows_of(tmp_path, ["n15075141", "n02012849", "n03126707", "n01440764"], names=names)
    assert rows.labels == [999, 134, 517, 0]
    assert [rows.class_names[label] for label in rows.labels] == ["toilet tissue", "crane bird", "crane", "tench"]


def test_two_outputs_of_one_name_stay_two(tmp_path):
    rows = rows_of(tmp_path, [2, 0, 1], 3, ["crane", "crane", "heron"])
    assert (rows.labels, rows.class_names) == ([2, 0, 1], ["crane", "crane", "heron"])


def test_folders_are_matched_to_the_names_of_the_outputs(tmp_path):
    assert rows_of(tmp_path / "a", ["Golden_Retriever", "tench", "sea\u00a0snake"]).labels == [207, 0, 65]
    assert rows_of(tmp_path / "b", ["cafe\u0301"], 2, ["tea", "caf\u00e9"]).labels == [1]
    assert rows_of(tmp_path / "c", [10, 2], 3, ["1", "10", "2"]).labels == [1, 2]


def test_a_users_own_network_has_the_order_of_imagefolder(tmp_path):
    (tmp_path / "empty").mkdir()
    rows = rows_of(tmp_path, ["fox", "cat", "Dog"], 4, None)
    assert (rows.labels, rows.class_names) == ([3, 1, 0], ["Dog", "cat", "empty", "fox"])


def test_a_limit_does_not_renumber_the_classes(tmp_path):
    rows = LabelledFolder(touch(tmp_path, "dog/1.jpg", "cat/2.jpg")).rows(2, None, limit=1)
    assert (rows.files, rows.labels) == (["dog/1.jpg"], [1])


@pytest.mark.parametrize(
    ("classes", "n_outputs", "names", "cause"),
    [
        (["crane", "tench"], 1000, IMAGENET_NAMES, "'crane' could be class 134 or class 517"),
        (["goldfsh"], 1000, IMAGENET_NAMES, "'goldfsh'.*nearest is 'goldfish'"),
        (["n01440764", "n00000001"], 1000, IMAGENET_NAMES, "'n00000001' is not one of ImageNet's"),
        ([1, 2, 3], 3, None, "class 3, but the network's outputs are 0 to 2"),
        (["cat", "dog"], 3, None, "2 classes, but the network has 3 outputs.*--classes"),
        (["train", "val"], 2, None, "splits, not classes.*val"),
        (["."], 2, None, "in no class folder.*--labels"),
    ],
)
def test_classes_that_do_not_fit_the_network_are_explained(tmp_path, classes, n_outputs, names, cause):
    with pytest.raises(ValueError, match=cause):
        rows_of(tmp_path, classes, n_outputs, names)
