import hashlib
from dataclasses import replace

import pytest
import timm
import torch
from torchvision import models

from setvalued_torch.images.networks import load_network
from setvalued_torch.images.settings import NetworkSettings
from tests.pictures import MODEL, picture, seeded_model


def preprocessed(network):
    return network.preprocessing.normalize(network.preprocessing.crop(picture())[None])


def test_the_default_asks_for_the_papers_weights_and_says_what_to_do_if_that_fails():
    with pytest.raises(OSError, match=r"no network.*resnet152-394f9c45\.pth.*--weights FILE"):
        load_network(NetworkSettings())


def test_a_failed_timm_download_says_what_to_do(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no network")

    monkeypatch.setattr(timm, "create_model", fail)
    with pytest.raises(OSError, match=r"no network.*timm/resnet18\.a1_in1k.*--weights FILE"):
        load_network(NetworkSettings("timm/resnet18"))


@pytest.mark.parametrize(("asked", "name"), [(None, "IMAGENET1K_V1"), ("imagenet1k_v2", "IMAGENET1K_V2")])
def test_published_weights_come_with_their_own_preprocessing_to_the_bit(monkeypatch, capsys, asked, name):
    weights, state = models.MobileNet_V2_Weights[name], seeded_model("mobilenet_v2").state_dict()
    urls = []

    def download(url, path, *_, **__):
        urls.append(url)
        torch.save(state, path)

    monkeypatch.setattr(torch.hub, "download_url_to_file", download)
    network = load_network(NetworkSettings("mobilenet_v2", asked))
    assert (urls, network.weights, network.class_names[0]) == ([weights.url], name, "tench")
    assert torch.equal(preprocessed(network)[0], weights.transforms()(picture()))
    torch.testing.assert_close(network.module.state_dict(), state, rtol=0, atol=0)
    assert not network.module.training
    assert capsys.readouterr().out == ""


def test_published_weights_in_a_local_file_are_known_by_their_hash(tmp_path, monkeypatch):
    path, weights = tmp_path / "fetched.pth", models.MobileNet_V2_Weights.IMAGENET1K_V2
    torch.save(seeded_model("mobilenet_v2").state_dict(), path)
    settings = NetworkSettings("mobilenet_v2", str(path))
    own = load_network(settings)
    assert (own.weights, own.published, own.class_names) == ("fetched.pth", False, None)
    assert "resize to 256" in str(own.preprocessing)

    monkeypatch.setattr(weights.value, "url", f"mobilenet_v2-{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}.pth")
    known = load_network(settings)
    assert (known.weights, known.published, known.class_names[0]) == ("IMAGENET1K_V2", True, "tench")
    assert "resize to 232" in str(known.preprocessing)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("squeezenet1_1", {}),
        ("densenet121", {}),
        ("googlenet", {"transform_input": True, "init_weights": False}),
        ("googlenet", {"transform_input": True, "init_weights": False, "aux_logits": False}),
        ("inception_v3", {"transform_input": True, "init_weights": False}),
        ("vit_b_32", {}),
    ],
)
def test_a_checkpoint_of_any_family_gives_its_own_logits(tmp_path, name, options):
    original = seeded_model(name, num_classes=7, **options)
    torch.save(original.state_dict(), tmp_path / "net.pt")
    network = load_network(NetworkSettings(name, str(tmp_path / "net.pt")))
    (tmp_path / "net.pt").unlink()
    assert network.n_outputs == 7
    with torch.no_grad():
        torch.testing.assert_close(network.module(preprocessed(network)), original(preprocessed(network)))


def test_a_timm_checkpoint_loads_with_timms_preprocessing_to_the_bit(tmp_path):
    original = timm.create_model("resnet18.a1_in1k", num_classes=4)
    torch.save(original.state_dict(), tmp_path / "net.pt")
    network = load_network(NetworkSettings("timm/resnet18.a1_in1k", str(tmp_path / "net.pt")))
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(original))
    assert torch.equal(preprocessed(network)[0], transform(picture()))
    torch.testing.assert_close(network.module.state_dict(), original.state_dict(), rtol=0, atol=0)


def test_a_file_names_the_outputs(settings, tmp_path):
    names = tmp_path / "classes.txt"
    names.write_text("bleu\r\n vert, clair \r\nrougé\r\n\r\n", encoding="utf-16")
    assert load_network(replace(settings, classes=names)).class_names == ["bleu", "vert, clair", "rougé"]
    names.write_text("name\nblue\ngreen\nred\n")
    with pytest.raises(ValueError, match="names 4 classes, but the network has 3 outputs"):
        load_network(replace(settings, classes=names))


@pytest.mark.parametrize(
    ("model", "weights", "cause"),
    [
        ("resnet-152", None, "did you mean 'resnet152'"),
        ("resnet50.a1_in1k", None, "timm/resnet50.a1_in1k"),
        (MODEL, "V9", "no weights 'V9'.*IMAGENET1K_V1"),
        (MODEL, "missing.pth", "no checkpoint file missing.pth"),
    ],
)
def test_a_wrong_name_is_explained(model, weights, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        load_network(NetworkSettings(model, weights))


def test_a_wrong_timm_name_is_refused_before_any_download(monkeypatch):
    monkeypatch.delattr(timm, "create_model")
    with pytest.raises(ValueError, match=r"did you mean timm/resnet50\.a1_in1k"):
        load_network(NetworkSettings("timm/resnet50.a1_in1"))
