"""`setvalued predict` and `image_transform` prepare images as the calibration's were."""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms

from setvalued_torch import AverageSize, SetValuedClassifier, TopK, image_transform
from setvalued_torch.cli.main import main
from tests.pictures import (
    COLOURS,
    MODEL,
    TRANSFORM,
    colour_folders,
    colour_network,
    colour_settings,
    picture,
    read_arrays,
    save_on_its_side,
)

pytestmark = pytest.mark.slow
NETWORK = f"--model {MODEL} --weights colours.pt"
RELEASED = Path(__file__).parents[1] / "frozen/photo_calibration_v1.json"


@pytest.fixture(autouse=True)
def _among_photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    colour_settings(tmp_path)
    save_on_its_side(picture(), colour_folders(Path("photos"), 3) / "red/003.png")


def setvalued(arguments):
    assert main(arguments.split()) == 0


def calibrate(flags=""):
    setvalued(f"logits photos {NETWORK} {flags} -o photos.npz")
    setvalued("fit photos.npz --rule top-k --k 2 -o fitted.json")


def predicted(arguments):
    setvalued(f"predict {arguments} -o sets.jsonl")
    records = map(json.loads, Path("sets.jsonl").read_text().splitlines())
    return [[(label["name"], round(label["probability"], 4)) for label in record["set"]] for record in records]


def best_names(arguments):
    return [labels[0][0] for labels in predicted(arguments)]


@pytest.mark.parametrize("flags", ["", "--image-size 64 --squash --mean [0.4, 0.5, 0.6] --std 0.3 --no-upright"])
def test_the_preprocessing_is_the_calibrations_in_the_command_and_in_python(flags):
    calibrate(flags)
    assert predicted("fitted.json photos") == predicted("fitted.json photos.npz")

    stored = read_arrays("photos.npz")
    transform = pickle.loads(pickle.dumps(image_transform("fitted.json")))
    inputs = torch.stack([transform(Path("photos", file)) for file in stored["files"]])
    np.testing.assert_allclose(colour_network()(inputs).detach(), stored["logits"], atol=1e-3)
    with Path("photos/red/003.png").open("rb") as file:
        content = file.read()
        for upload in (content, io.BytesIO(content), file):
            assert torch.equal(transform(upload), inputs[3])
    with pytest.raises(OSError, match="The upload cannot be decoded"):
        transform(content[:9])
    with Image.open("photos/red/003.png") as photo:
        model = SetValuedClassifier.from_calibration(torch.nn.Identity(), "fitted.json")
        assert torch.equal(image_transform(model)(photo), inputs[3])
        assert photo.size == (24, 32)
        steps = [transforms.Resize((64, 64)), transforms.ToTensor(), transforms.Normalize([0.4, 0.5, 0.6], 0.3)]
        assert torch.equal(inputs[3], transforms.Compose(steps)(photo) if flags else TRANSFORM(picture()))


def test_other_preprocessing_is_refused(capsys):
    calibrate()
    assert main(["predict", "fitted.json", "photos", "--mean", "0.5"]) == 1
    assert "other preprocessing: a bilinear resize to 256, center crop to 224, mean (0.5," in capsys.readouterr().err


def test_a_calibration_without_images_has_no_transform():
    with pytest.raises(ValueError, match="records no preprocessing"):
        image_transform(SetValuedClassifier(torch.nn.Identity(), TopK(1)))


@pytest.mark.filterwarnings("default::setvalued_torch.StaleFitWarning")
def test_a_calibration_from_python_knows_its_weights(capsys):
    model = SetValuedClassifier(colour_network(), AverageSize(1.0))
    model.calibrate([torch.stack([TRANSFORM(picture(colour)) for colour in COLOURS])], progress=False)
    model.save_calibration("fitted.json")
    predicted(f"fitted.json photos {NETWORK}")
    assert "other weights" not in capsys.readouterr().err
    torch.save(colour_network().state_dict() | {"fc.bias": torch.ones(3)}, "colours.pt")
    predicted(f"fitted.json photos {NETWORK}")
    assert "other weights" in capsys.readouterr().err


def test_averaged_weights_and_kept_outputs_are_remembered():
    state = colour_network().state_dict()
    torch.save({"state_dict": state | {"fc.weight": -state["fc.weight"]}, "state_dict_ema": state}, "colours.pt")
    Path("some.txt").write_text("2\n0\n")
    shutil.rmtree("photos/green")
    Path("photos/blue").rename("photos/0")
    Path("photos/red").rename("photos/2")
    calibrate("--ema --classes some.txt")
    assert best_names("fitted.json photos") == ["0", "2", "2"]
    assert predicted("fitted.json photos") == predicted("fitted.json photos.npz")


def test_labels_that_count_the_kept_outputs_stay_their_names():
    Path("some.txt").write_text("1\n2\n")
    shutil.rmtree("photos/blue")
    Path("photos/green").rename("photos/0")
    Path("photos/red").rename("photos/1")
    calibrate("--classes some.txt")
    assert best_names("fitted.json photos") == best_names("fitted.json photos --classes some.txt") == ["0", "1", "1"]


def test_the_networks_classes_are_matched_to_the_calibrations_by_name(capsys):
    np.savez("table.npz", logits=5 * np.eye(3), class_names=["red", "Blue", "green"])
    setvalued("fit table.npz --rule top-k --k 1 -o fitted.json")
    Path("outputs.txt").write_text("blue\ngreen\nred\n")
    for flag in ("--classes", "--class-names"):
        assert best_names(f"fitted.json photos {NETWORK} {flag} outputs.txt") == ["Blue", "green", "red", "red"]

    Path("outputs.txt").write_text("blue\ngreen\npink\n")
    assert main(f"predict fitted.json photos {NETWORK} --classes outputs.txt".split()) == 1
    assert "has the class 'red', which is not" in capsys.readouterr().err
    predicted(f"fitted.json photos {NETWORK}")
    assert "in the order of fitted.json; if not, give --classes" in capsys.readouterr().err


def test_a_file_of_names_respells_but_never_reorders():
    calibrate()
    Path("names.txt").write_text("red\nblue\ngreen\n")
    assert best_names("fitted.json photos --class-names names.txt") == ["blue", "green", "red", "red"]
    Path("names.txt").write_text("bleu\nvert\nrouge\n")
    assert best_names("fitted.json photos --class-names names.txt") == ["bleu", "vert", "rouge", "rouge"]


@pytest.mark.filterwarnings("default::setvalued_torch.StaleFitWarning")
def test_a_calibration_of_the_first_release_works_on_images(capsys):
    shutil.copy(RELEASED, "old.json")
    # Its weights are given by whole numbers, so that their hash is the same on any machine.
    state = {
        name: (torch.arange(value.numel()).reshape(value.shape) % 7 + 1) / 64 if value.ndim else value * 0
        for name, value in colour_network().state_dict().items()
    }
    torch.save(state, "counted.pt")
    assert len(predicted("old.json photos/blue")[0]) == 2
    assert "upright" not in capsys.readouterr().err
    predicted("old.json photos/red")
    assert "turned 1 photo(s) upright, but old.json" in capsys.readouterr().err
    setvalued(f"logits photos --model {MODEL} --weights counted.pt -o new.npz")
    assert predicted("old.json new.npz")[:1] == predicted("old.json photos/blue")
    assert torch.equal(image_transform("old.json")(picture()), TRANSFORM(picture()))
