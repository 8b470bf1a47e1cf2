from dataclasses import replace

import numpy as np
import pytest
import torch
from torchvision.models import _api

from setvalued_torch import InputWarning
from setvalued_torch.reproduction.plantclef import Record, read_records, split_by_observation, write_plantclef_logits
from tests.pictures import MODEL, colour_network, colour_settings, plain_logits, read_arrays
from tests.plants import plant_folders, save_plant

pytestmark = pytest.mark.slow


@pytest.fixture
def settings(tmp_path):
    return colour_settings(tmp_path)


@pytest.fixture
def plants(tmp_path):
    return plant_folders(tmp_path / "plants", train=12, test=12)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out" / "logits.npz"


def test_a_checkpoint_has_the_species_in_the_numeric_order_of_their_ids(plants, output, settings):
    provenance = write_plantclef_logits(plants, output, settings, seed=0)
    arrays = read_arrays(output)
    assert (provenance["top1"], provenance["images"], provenance["train_size"]) == (1, 12, 12)
    assert arrays["class_names"].tolist() == ["Flos × blue L.", "Flos × green L.", "Flos × red L."]
    assert arrays["groups"][0::2].tolist() == arrays["groups"][1::2].tolist()
    assert len(set(arrays["groups"])) == 6
    np.testing.assert_allclose(arrays["logits"], plain_logits(sorted(plants.glob("test/*.jpg"))), atol=1e-4)


@pytest.mark.parametrize("fit_head", [False, True])
def test_the_training_counts_are_stored(plants, output, settings, fit_head):
    save_plant(plants / "train", 999, observation=999, colour="green")
    write_plantclef_logits(plants, output, settings, seed=0, fit_head=fit_head, limit=2)
    assert read_arrays(output)["class_counts"].tolist() == [4, 5, 4]


def test_a_short_run_can_cut_the_training_images_and_keeps_every_species(plants, output, settings, capsys):
    short = {"seed": 0, "fit_head": True, "limit": 2}
    write_plantclef_logits(plants, output, settings, **short)
    assert "the head takes 12 images; --train-limit" in capsys.readouterr().err
    for train_limit, counts in ((1, [1, 1, 1]), (7, [3, 2, 2])):
        provenance = write_plantclef_logits(plants, output, settings, train_limit=train_limit, **short)
        assert (provenance["train_size"], read_arrays(output)["class_counts"].tolist()) == (sum(counts), counts)


def test_a_list_of_ids_gives_another_order(plants, output, settings, tmp_path):
    (tmp_path / "ids.txt").write_text("30052\n493\n5021\n")
    write_plantclef_logits(plants, output, replace(settings, classes=tmp_path / "ids.txt"), seed=0, limit=6)
    arrays = read_arrays(output)
    assert (arrays["labels"].tolist(), arrays["class_names"][0]) == ([1, 1, 2, 2, 0, 0], "Flos × red L.")


def test_published_weights_get_a_new_head(plants, output, settings, monkeypatch):
    useless_head = {"fc.weight": torch.zeros(1000, 1024), "fc.bias": torch.zeros(1000)}
    monkeypatch.setattr(_api, "load_state_dict_from_url", lambda *_, **__: colour_network().state_dict() | useless_head)
    provenance = write_plantclef_logits(plants, output, replace(settings, weights=None), seed=0)
    assert (provenance["model"], provenance["weights"]) == (MODEL, "IMAGENET1K_V1, with a new linear head")
    assert (provenance["top1"], read_arrays(output)["logits"].shape) == (1, (12, 3))


def test_a_head_fits_two_species_from_the_training_folder_alone(tmp_path, output, settings):
    for number in range(12):
        save_plant(tmp_path / "train", number, number // 2, ["red", "blue"][number // 6])
    provenance = write_plantclef_logits(tmp_path / "train", output, settings, seed=0, fit_head=True)
    assert (provenance["top1"], provenance["images"], provenance["train_size"]) == (1, 4, 8)
    with pytest.raises(ValueError, match="only training images"):
        write_plantclef_logits(tmp_path / "train", output, settings, seed=0)


def test_the_training_folder_may_lie_deeper(plants, output, settings):
    (plants / "TrainingData").mkdir()
    (plants / "train").rename(plants / "TrainingData/train")
    assert write_plantclef_logits(plants, output, settings, seed=0)["images"] == 12


@pytest.mark.parametrize("fit_head", [False, True])
def test_a_plant_seen_in_training_is_not_tested(plants, output, settings, fit_head):
    save_plant(plants / "test", 999, observation=0, colour="blue")
    with pytest.warns(InputWarning, match="left out 1 test image"):
        write_plantclef_logits(plants, output, settings, seed=0, fit_head=fit_head)
    assert "test/999.jpg" not in read_arrays(output)["files"]


def test_a_split_keeps_observations_whole_and_every_species_in_training():
    records = [Record(f"{c}-{o}-{n}", f"{c}-{o}", c, "") for c in range(1, 10) for o in range(c) for n in range(3)]
    train, test = split_by_observation(records, seed=0)
    assert sorted(train + test) == records
    assert {record.observation for record in train}.isdisjoint(record.observation for record in test)
    assert {record.class_id for record in train} == set(range(1, 10))
    assert len(test) == len(records) // 3
    assert split_by_observation(records, seed=0)[1] == test != split_by_observation(records, seed=1)[1]


@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1", "UTF-16"])
def test_records_read_in_their_declared_encoding_and_with_empty_fields(tmp_path, encoding):
    fields = "<ObservationId/><ClassId> 7 </ClassId><Species>Aloë &amp; co</Species><Content/>"
    text = f'<?xml version="1.0" encoding="{encoding}"?><Image>{fields}</Image>'
    save_plant(tmp_path, 1, 1, "red").write_text(text, encoding=encoding)
    assert read_records(tmp_path) == [Record("1.jpg", "1.jpg", 7, "Aloë & co")]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda xml: xml.unlink(), r"500\.jpg has no XML file"),
        (lambda xml: xml.write_text("<Image><Class"), r"500\.xml is not well-formed"),
        (lambda xml: xml.write_text("<a>" * 10**6), r"500\.xml has 3 MB, past the limit"),
        (lambda xml: xml.write_text("<Image><ClassId/></Image>"), r"500\.xml has '' for its ClassId.*annotations"),
        (lambda xml: xml.write_text("<Image><ClassId>1</ClassId></Image>"), "4 species, but the checkpoint has 3"),
    ],
)
def test_a_faulty_record_is_explained(plants, output, settings, spoil, cause):
    spoil(save_plant(plants / "test", 500, 500, "red"))
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        write_plantclef_logits(plants, output, settings, seed=0)
