import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from setvalued_torch.files.imagenet import wordnet_indices
from setvalued_torch.images.labels import IMAGENET_NAMES, LabelledFolder
from tests.pictures import touch

DEVKIT = "ILSVRC2012_devkit_t12"
GROUND_TRUTH = "data/ILSVRC2012_validation_ground_truth.txt"


def validation_folder(folder, count):
    folder.mkdir(parents=True)
    for number in range(1, count + 1):
        (folder / f"ILSVRC2012_val_{number:08d}.JPEG").touch()
    return folder


def labels_of(folder, label_file=None):
    return LabelledFolder(folder, label_file).rows(1000, IMAGENET_NAMES).labels


def packed(devkit, folder):
    with tarfile.open(folder / f"{DEVKIT}.tar.gz", "w:gz") as archive:
        archive.add(devkit, DEVKIT)
    return folder / f"{DEVKIT}.tar.gz"


@pytest.fixture(scope="module")
def all_file_names(data_dir, tmp_path_factory):
    folder = validation_folder(tmp_path_factory.mktemp("imagenet") / "val", 50_000)
    yield folder
    shutil.rmtree(folder)


@pytest.mark.slow
@pytest.mark.parametrize("form", [DEVKIT, "tar.gz", "LOC_val_solution.csv", "val.txt"])
def test_each_label_form_gives_the_published_accuracy_of_resnet152(data_dir, all_file_names, tmp_path, form):
    forms = data_dir / "imagenet/labels"
    label_file = packed(forms / DEVKIT, tmp_path) if form == "tar.gz" else forms / form
    hits = np.load(data_dir / "imagenet/resnet152_top5.npy") == np.array(labels_of(all_file_names, label_file))[:, None]
    assert (100 * hits[:, 0].mean(), 100 * hits.any(1).mean()) == pytest.approx((78.312, 94.046), abs=1e-9)


def test_wordnet_ids_agree_with_an_independent_index(data_dir):
    index = json.loads((data_dir / "imagenet/labels/imagenet_class_index.json").read_text())
    assert wordnet_indices() == {wordnet_id: int(number) for number, (wordnet_id, _) in index.items()}


@pytest.fixture
def devkit(tmp_path):
    """Three images of the classes 999, 0 and 1, which this devkit numbers 2, 3 and 1."""
    folder = tmp_path / "downloads" / DEVKIT
    (folder / "data").mkdir(parents=True)
    synsets = [(1, "n01443537"), (2, "n15075141"), (3, "n01440764")]
    savemat(folder / "data/meta.mat", {"synsets": np.array(synsets, [("ILSVRC2012_ID", "O"), ("WNID", "O")])})
    (folder / GROUND_TRUTH).write_text("2\n3\n1\n")
    return folder


@pytest.mark.parametrize("part", [".", "..", "data", "data/meta.mat", GROUND_TRUTH])
def test_devkit_ids_go_through_wordnet_ids_whichever_part_is_named(devkit, tmp_path, part):
    assert labels_of(validation_folder(tmp_path / "val", 3), devkit / part) == [999, 0, 1]


@pytest.mark.parametrize("place", ["val", "ILSVRC/Data/CLS-LOC/val"])
def test_labels_are_found_above_a_flat_folder(devkit, tmp_path, place):
    packed(devkit, tmp_path)
    assert labels_of(validation_folder(tmp_path / place, 3)) == [999, 0, 1]


def test_labels_are_found_from_a_relative_path(devkit, tmp_path, monkeypatch):
    packed(devkit, tmp_path)
    validation_folder(tmp_path / "data/val", 3)
    monkeypatch.chdir(touch(tmp_path / "data/my/project", "file"))
    assert labels_of(Path("../../val")) == [999, 0, 1]


def test_the_bare_list_of_numbers_is_never_taken_for_class_indices(devkit, tmp_path):
    images = validation_folder(tmp_path / "val", 3)
    (devkit / "data/meta.mat").unlink()
    for path in (devkit / GROUND_TRUTH, shutil.copy(devkit / GROUND_TRUTH, tmp_path / "renamed.txt")):
        with pytest.raises(ValueError, match=r"meta\.mat"):
            labels_of(images, path)


@pytest.mark.parametrize("kept", [0, 20, 150, 300])
def test_a_devkit_cut_short_is_explained(devkit, tmp_path, kept):
    images = validation_folder(tmp_path / "val", 3)
    for damaged, given in ((packed(devkit, tmp_path),) * 2, (devkit / "data/meta.mat", devkit)):
        damaged.write_bytes(damaged.read_bytes()[:kept])
        with pytest.raises(ValueError, match="not a whole ILSVRC2012 devkit"):
            labels_of(images, given)
