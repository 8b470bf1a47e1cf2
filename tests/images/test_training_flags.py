"""The flags that timm's train.py leaves in a checkpoint give its owner's logits, or a warning."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from timm.utils import CheckpointSaver

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.provenance import require_same_network
from setvalued_torch.images.settings import NetworkSettings
from tests.pictures import colour_folders, logits_of, read_arrays, save_picture, seeded_model

pytestmark = pytest.mark.slow
UNSET = dict.fromkeys(["gp", "bn_eps", "img_size", "in_chans", "input_size", "crop_pct", "mean", "std"])


def train(model, built_as=None, **flags):
    """Save last.pth.tar as train.py does, and return its way from a photo to logits."""
    args = argparse.Namespace(**{**UNSET, "model": model, "interpolation": "", "model_kwargs": {}, **flags})
    options = {"global_pool": args.gp, "bn_eps": args.bn_eps, "in_chans": args.in_chans, **args.model_kwargs}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = timm.create_model(built_as or model, num_classes=3, **({} if built_as else options))
        for layer in network.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):  # Or the logits hardly depend on the image.
                torch.nn.init.constant_(layer.weight, 0.5)
        torch.optim.swa_utils.update_bn([torch.randn(4, args.in_chans or 3, 64, 64)], network)
    CheckpointSaver(network.eval(), torch.optim.SGD(network.parameters()), args).save_checkpoint(0)

    def logits(photo, **data):
        config = timm.data.resolve_data_config(vars(args) | data, model=network)
        return network(timm.data.create_transform(**config)(Image.open(photo))[None]).detach()

    return logits


def settings_for(model, **choices):
    return NetworkSettings(model, "last.pth.tar", device="cpu", workers=0, **choices)


def assert_same_logits(owner, settings, **data):
    photo = save_picture(Path("photo.png"))
    np.testing.assert_allclose(logits_of([photo], settings), owner(photo, **data), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("given", "trained", "flags"),
    [
        ("resnet18", "resnet18", {"img_size": 96, "mean": [0.5], "std": [0.5]}),
        ("resnet18", "resnet18.tv_in1k", {"gp": "avg"}),
        ("resnet18", "resnet18", {"input_size": [3, 64, 96], "crop_pct": 0.8, "interpolation": "nearest"}),
        ("timm/tf_efficientnet_b0", "tf_efficientnet_b0.ap_in1k", {}),
        ("timm/test_resnet", "test_resnet", {"gp": "max"}),
        ("timm/test_resnet", "test_resnet", {"gp": "catavgmax"}),
        ("timm/test_efficientnet", "test_efficientnet", {"bn_eps": 0.1}),
        ("timm/test_efficientnet", "test_efficientnet", {"model_kwargs": {"pad_type": "same", "drop_rate": 0.2}}),
        ("timm/test_resnet", "test_resnet", {"model_kwargs": {"act_layer": "silu", "output_stride": 8}}),
        ("timm/test_convnext", "test_convnext", {"model_kwargs": {"norm_eps": 0.1}}),
        ("timm/test_vit", "test_vit", {"gp": "avg"}),
    ],
)
def test_the_logits_are_the_owners(given, trained, flags):
    assert_same_logits(train(trained, **flags), settings_for(given))


def test_the_size_may_stand_among_the_models_arguments():
    assert_same_logits(train("test_vit", model_kwargs={"img_size": 64}), settings_for("timm/test_vit"), img_size=64)


@pytest.mark.parametrize("name", ["tf_efficientnet_b0_ap", "hf-hub:timm/tf_efficientnet_b0.ap_in1k"])
def test_other_spellings_of_a_tag(name):
    assert_same_logits(train(name, "tf_efficientnet_b0.ap_in1k"), settings_for("timm/tf_efficientnet_b0"))


@pytest.mark.parametrize("given", ["resnet18", "timm/resnet18"])
def test_the_users_flags_win(given):
    owner = train("resnet18", img_size=96, mean=[0.5], std=[0.5])
    assert_same_logits(owner, settings_for(given, image_size=64, mean=(0.2,)), img_size=64, mean=[0.2])


def test_the_users_tag_wins_with_a_warning():
    train("tf_efficientnet_b0.ap_in1k")
    with pytest.warns(sv.InputWarning, match=r"give --model timm/tf_efficientnet_b0\.ap_in1k"):
        assert load_network(settings_for("timm/tf_efficientnet_b0.in1k")).preprocessing.mean[0] == 0.485


@pytest.mark.parametrize(
    ("given", "trained", "flags", "cause"),
    [
        ("timm/efficientnet_b0", "tf_efficientnet_b0", {}, "give --model timm/tf_efficientnet_b0"),
        ("resnet18", "resnet18", {"gp": "max"}, "global_pool='max'.*give --model timm/resnet18"),
        ("inception_v3", "inception_v3", {"built_as": "inception_v3"}, "transform_input=False.*timm/inception_v3"),
        ("timm/test_resnet", "hf-hub:someone/net", {"built_as": "test_resnet"}, "someone/net.*no installed timm"),
        ("timm/test_resnet", "test_resnet", {"built_as": "test_resnet", "bn_eps": 0.1}, "cannot build.*bn_eps=0.1"),
        ("timm/test_resnet", "test_resnet", {"gp": ""}, "cannot build.*global_pool=''"),
        ("timm/test_vit", "test_vit", {"model_kwargs": {"num_heads": 4}}, "num_heads.*in Python"),
        ("timm/test_resnet", "test_resnet", {"bn_tf": True}, "bn_tf.*in Python"),
        ("timm/test_resnet", "test_resnet", {"input_img_mode": "YCbCr"}, "YCbCr.*in Python"),
        ("timm/test_resnet", "test_resnet", {"naflex_loader": True}, "naflex_loader.*in Python"),
        ("timm/test_resnet", "test_resnet", {"input_size": 96}, "input_size=96.*--image-size"),
    ],
)
def test_what_is_not_followed_is_named(monkeypatch, given, trained, flags, cause):
    monkeypatch.setattr(torch.optim.swa_utils, "update_bn", lambda *_: None)
    train(trained, **flags)
    with pytest.warns(sv.InputWarning, match=cause):
        load_network(settings_for(given))


def test_grey_input_is_refused():
    train("test_resnet", in_chans=1)
    with pytest.raises(ValueError, match=r"1 channel.*in Python"):
        load_network(settings_for("timm/test_resnet"))


def test_no_flag_chooses_a_file_or_a_download(monkeypatch):
    kwargs = {"pretrained": True, "checkpoint_path": "other.pt", "pretrained_cfg_overlay": {"file": "other.pt"}}
    train("local-dir:other", "test_resnet", model_kwargs=kwargs, pretrained=True, initial_checkpoint="other.pt")
    calls, create = [], timm.create_model
    monkeypatch.setattr(
        timm, "create_model", lambda name, **options: calls.append((name, *options)) or create(name, **options)
    )
    with pytest.warns(sv.InputWarning, match="local-dir:other|pretrained, checkpoint_path, pretrained_cfg_overlay"):
        load_network(settings_for("timm/test_resnet"))
    assert set(calls) == {("test_resnet", "num_classes")}


def test_without_timm_a_torchvision_model_runs_with_a_warning(monkeypatch):
    train("resnet18")
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.warns(sv.InputWarning, match="no installed timm.*--mean"):
        load_network(settings_for("resnet18"))


def test_another_scripts_flags_are_named_and_not_applied():
    def save(**flags):
        args = argparse.Namespace(model="resnet18", interpolation="bilinear", **flags)
        torch.save({"model": seeded_model("resnet18").state_dict(), "args": args}, "last.pth.tar")

    save(val_resize_size=256, val_crop_size=224, mean=[0.485, 0.456, 0.406], std=torch.ones(3))
    usual = load_network(settings_for("resnet18")).preprocessing
    save(img_size=96)
    with pytest.warns(sv.InputWarning, match="img_size=96.*--image-size"):
        assert load_network(settings_for("resnet18")).preprocessing == usual
    assert load_network(settings_for("resnet18", image_size=96)).preprocessing.interpolation == "bilinear"


def test_an_oblong_crop_is_recorded_whole():
    train("test_resnet", input_size=[3, 64, 96])
    steps = load_network(settings_for("timm/test_resnet", resize=100)).preprocessing
    assert Preprocessing.described_by(str(steps), "") == steps


def test_an_option_that_changes_nothing_is_not_recorded():
    train("test_resnet", gp="avg")
    assert load_network(settings_for("timm/test_resnet")).options == {}


def setvalued(arguments):
    return main(arguments.split())


def calibrate():
    colour_folders(Path("photos"), 3)
    assert setvalued("logits photos --model timm/test_resnet --weights last.pth.tar -o photos.npz") == 0
    assert setvalued("fit photos.npz --rule top-k --k 3 -o fitted.json") == 0
    return predicted("photos.npz")


def predicted(arguments):
    assert setvalued(f"predict fitted.json {arguments} -o sets.jsonl") == 0
    records = map(json.loads, Path("sets.jsonl").read_text().splitlines())
    return [label["probability"] for record in records for label in record["set"]]


def test_predict_rebuilds_the_network_even_from_bare_weights():
    train("test_resnet", gp="max")
    stored = pytest.approx(calibrate(), abs=1e-4)
    torch.save(torch.load("last.pth.tar", weights_only=False)["state_dict"], "bare.pt")
    assert predicted("photos") == stored
    assert predicted("photos --weights bare.pt") == stored


@pytest.mark.filterwarnings("default::setvalued_torch.InputWarning")
def test_a_calibration_without_the_options_keeps_its_network_and_refuses_other_scores(capsys):
    train("test_resnet")
    stored = pytest.approx(calibrate(), abs=1e-4)
    owner = train("test_resnet", gp="max")  # The same weights.
    assert predicted("photos") == stored
    assert "global_pool='max', but runs with the model's defaults" in capsys.readouterr().err

    assert setvalued("logits photos --model timm/test_resnet --weights last.pth.tar -o photos.npz") == 0
    np.testing.assert_allclose(read_arrays("photos.npz")["logits"][:1], owner("photos/blue/000.png"), atol=1e-4)
    assert setvalued("predict fitted.json photos.npz") != 0
    assert "global_pool" in capsys.readouterr().err.splitlines()[-1]


def test_the_same_weights_in_another_architecture_get_a_warning():
    fitted = {"model": "timm/efficientnet_b0", "weights_sha256": "0"}
    require_same_network(Path("fitted.json"), fitted, fitted | {"model": "timm/efficientnet_b0.ra_in1k"})
    with pytest.warns(sv.StaleFitWarning, match="tf_efficientnet_b0.*same --model"):
        require_same_network(Path("fitted.json"), fitted, fitted | {"model": "timm/tf_efficientnet_b0"})
