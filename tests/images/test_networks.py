import hashlib
import re
from dataclasses import replace

import pytest
import timm
import torch
from torchvision import models, transforms

from setvalued_torch.images.loading import load_network
from setvalued_torch.images.network import apply_class_file
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings
from tests.pictures import MODEL, picture, seeded_model

pytestmark = pytest.mark.slow


def preprocessed(network):
    return network.preprocessing.normalize(network.preprocessing.crop(picture())[None])


@pytest.fixture
def shallow_transformers(monkeypatch):
    """torchvision's transformers get two blocks rather than twelve, which would only repeat them."""
    whole = models.VisionTransformer
    monkeypatch.setattr(
        models.vision_transformer, "VisionTransformer", lambda **options: whole(**options | {"num_layers": 2})
    )


def test_the_default_asks_for_the_papers_weights_and_says_what_to_do_if_that_fails(monkeypatch):
    monkeypatch.setattr(torch.nn.init, "kaiming_normal_", lambda *_, **__: None)  # 60 million numbers, never used
    with pytest.raises(OSError, match=r"no network.*resnet152-394f9c45\.pth.*--weights FILE"):
        load_network(NetworkSettings())


@pytest.mark.parametrize("is_whole", [True, False], ids=["other weights", "damaged"])
def test_a_cached_file_that_is_not_the_published_one_is_named(tmp_path, is_whole):
    cached = tmp_path / "torch/hub/checkpoints/resnet152-394f9c45.pth"
    cached.parent.mkdir(parents=True)
    torch.save({"fc.bias": torch.zeros(1000)}, cached)
    cached.write_bytes(cached.read_bytes()[: None if is_whole else 100])
    with pytest.raises(ValueError, match=f"{re.escape(str(cached))} is damaged, or holds other weights"):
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
@pytest.mark.usefixtures("shallow_transformers")
def test_a_checkpoint_of_any_family_gives_its_own_logits(tmp_path, name, options):
    original = seeded_model(name, num_classes=7, **options)
    torch.save(original.state_dict(), tmp_path / "net.pt")
    network = load_network(NetworkSettings(name, str(tmp_path / "net.pt")))
    (tmp_path / "net.pt").unlink()
    assert network.n_outputs == 7
    with torch.no_grad():
        torch.testing.assert_close(network.module(preprocessed(network)), original(preprocessed(network)))


def test_a_resnet_cut_into_a_sequence_is_found(tmp_path):
    original = seeded_model("resnet18", num_classes=7)
    parts = {"feature_extractor": torch.nn.Sequential(*list(original.children())[:-1]), "classifier": original.fc}
    torch.save({"state_dict": torch.nn.ModuleDict(parts).state_dict()}, tmp_path / "last.ckpt")
    network = load_network(NetworkSettings("resnet18", str(tmp_path / "last.ckpt")))
    torch.testing.assert_close(network.module.state_dict(), original.state_dict(), rtol=0, atol=0)
    assert "took classifier for the last layer" in network.notes[0]


def test_a_timm_checkpoint_loads_with_timms_preprocessing_to_the_bit(tmp_path):
    original = timm.create_model("resnet18.a1_in1k", num_classes=4)
    torch.save(original.state_dict(), tmp_path / "net.pt")
    network = load_network(NetworkSettings("timm/resnet18.a1_in1k", str(tmp_path / "net.pt")))
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(original))
    assert torch.equal(preprocessed(network)[0], transform(picture()))
    torch.testing.assert_close(network.module.state_dict(), original.state_dict(), rtol=0, atol=0)


def test_published_classes_in_another_order_keep_their_outputs(settings, tmp_path):
    network = replace(load_network(settings), class_names=["blue", "green", "red"])
    (tmp_path / "classes.txt").write_text("Red\nBlue\nGreen\n")
    network = apply_class_file(network, tmp_path / "classes.txt")
    assert (network.class_names, network.kept_outputs) == (["Blue", "Green", "Red"], None)
    assert "by name" in network.notes[-1]


def test_a_file_names_the_outputs(settings, tmp_path):
    names = tmp_path / "classes.txt"
    names.write_text("bleu\r\n vert, clair \r\nrougé\r\n\r\n", encoding="utf-16")
    assert load_network(replace(settings, classes=names)).class_names == ["bleu", "vert, clair", "rougé"]
    names.write_text("grey\nblue\ngreen\nred\n")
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


@pytest.mark.parametrize("model", ["vit_base_patch32_clip_224.openai", "convnext_base.clip_laion2b"])
def test_an_embedding_is_not_taken_for_classes(monkeypatch, model):
    monkeypatch.delattr(timm, "create_model")
    with pytest.raises(ValueError, match="gives an embedding, not classes"):
        load_network(NetworkSettings(f"timm/{model}"))


def test_googlenet_from_scratch_has_a_note_and_a_flag(tmp_path):
    original = seeded_model("googlenet", num_classes=7, aux_logits=False, init_weights=False)
    torch.save(original.state_dict(), tmp_path / "net.pt")
    settings = NetworkSettings("googlenet", str(tmp_path / "net.pt"))
    assert "--no-transform-input" in load_network(settings).notes[0]
    network = load_network(replace(settings, transform_input=False))
    assert network.module.transform_input is original.transform_input is False
    assert "transform-input" not in " ".join(network.notes)


@pytest.mark.parametrize(
    ("choices", "steps"),
    [
        ({"image_size": 112}, [transforms.Resize(128), transforms.CenterCrop(112)]),
        ({"image_size": 64, "resize": 70}, [transforms.Resize(70), transforms.CenterCrop(64)]),
        (
            {"image_size": 64, "squash": True, "interpolation": "bicubic"},
            [transforms.Resize((64, 64), transforms.InterpolationMode.BICUBIC)],
        ),
    ],
)
def test_flags_give_the_owners_preprocessing_to_the_bit(settings, choices, steps):
    network = load_network(replace(settings, mean=(0.5,), std=(0.1, 0.2, 0.3), **choices))
    own = transforms.Compose([*steps, transforms.ToTensor(), transforms.Normalize(0.5, (0.1, 0.2, 0.3))])
    assert torch.equal(preprocessed(network)[0], own(picture()))
    assert Preprocessing.described_by(str(network.preprocessing), "") == network.preprocessing


@pytest.mark.parametrize("way", [{"resize": 1024}, {"timm_crop": ("center", 0.5)}])
def test_a_resize_past_the_limit_is_refused(way):
    preprocessing = Preprocessing("bilinear", (512, 512), (0, 0, 0), (1, 1, 1), **way)
    with pytest.raises(ValueError, match=r"strip\.png is so thin .* 943,718,400 pixels, past the limit of 500,000,000"):
        preprocessing.crop(picture().resize((900, 1)), "strip.png")


def test_the_assumed_preprocessing_is_told(settings):
    (note,) = load_network(settings).notes
    assert re.search(r"colours\.pt: assumed a bilinear resize to 256.*0\.485.*--image-size.*--mean", note)


def test_a_transformer_is_built_for_its_size(tmp_path):
    original = timm.create_model("test_vit", num_classes=4, img_size=64).eval()
    torch.save(original.state_dict(), tmp_path / "net.pt")
    settings = NetworkSettings("timm/test_vit", str(tmp_path / "net.pt"))
    with pytest.raises(ValueError, match=r"pos_embed.*--image-size"):
        load_network(settings)
    network = load_network(replace(settings, image_size=64))
    torch.testing.assert_close(network.module(preprocessed(network)), original(preprocessed(network)))


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"mean": (123.7, 116.3, 103.5)}, "--mean.*divide.*by 255"),
        ({"std": (0.0,)}, "--std.*above 0"),
        ({"std": (0.5, 0.5)}, "one number or three"),
        ({"image_size": 10**6}, "limit of 4,096"),
        ({"resize": 100}, "a crop of 224 does not suit --resize 100"),
        ({"resize": 300, "squash": True}, "only one"),
        ({"transform_input": False}, "only for googlenet"),
        ({"weights": None, "ema": True}, "for a checkpoint"),
    ],
)
def test_a_wrong_choice_is_explained(settings, choices, cause):
    with pytest.raises(ValueError, match=cause):
        load_network(replace(settings, **choices))


@pytest.mark.parametrize(("text", "cause"), [("0\n0", "output 0 twice"), ("0\n3", "'3' is not"), ("1", "under two")])
def test_a_wrong_subset_is_explained(settings, tmp_path, text, cause):
    (tmp_path / "classes.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_network(replace(settings, classes=tmp_path / "classes.txt"))
