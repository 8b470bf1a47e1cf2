"""torchvision, timm and Hugging Face networks, wrapped as they are."""

import codecs
import contextlib
import io

import pytest
import torch
import torchvision
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import setvalued_torch as sv
from setvalued_torch.metrics import AverageKAccuracy, SetCoverage
from tests.catalogue import same_state, seeded


@pytest.fixture(autouse=True)
def seeded_weights():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def test_resnet18_on_imagenet_images(data_dir, tmp_path):
    import timm

    network = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    files = sorted((data_dir / "imagenet/val").glob("*.JPEG"))
    label_of = dict(line.split() for line in (data_dir / "imagenet/labels/val.txt").read_text().splitlines())
    images = torch.stack([transform(Image.open(file).convert("RGB")) for file in files])
    labels = torch.tensor([int(label_of[file.name]) for file in files])

    outputs = []
    network.register_forward_hook(lambda *call: outputs.append(call[-1]))
    model = sv.SetValuedClassifier(network, sv.AverageError(0.15), temperature="fit")
    model.calibrate(DataLoader(TensorDataset(images[:300], labels[:300]), 25), progress=False)
    sets = torch.cat([model.predict(batch).sets for batch in images[300:].split(25)])
    logits, result = torch.cat(outputs), sv.evaluate(sets, labels[300:])
    assert (logits.argmax(1) == labels).sum() == 363  # 72.6 %
    assert result.error_interval()[0] < 0.15
    assert result.mean_size < 10

    model.save_calibration(tmp_path / "calibration.json")
    reloaded = sv.SetValuedClassifier.from_calibration(network, tmp_path / "calibration.json")
    assert torch.equal(reloaded(images[300:325]), sets[:25])

    # One split of 500 images says little about the bound, so draw many from the same logits.
    on_logits, errors = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.15), "fit"), []
    for seed in range(100):
        fit, test = torch.randperm(500, generator=seeded(seed)).split(300)
        on_logits.calibrate([(logits[fit], labels[fit])], progress=False)
        errors.append(sv.evaluate(on_logits(logits[test]), labels[test]).error)
    assert sum(errors) / 100 == pytest.approx(22 / 151, abs=0.012)  # three standard errors


def test_distilgpt2_tokens_with_ignored_labels():
    import transformers

    with contextlib.redirect_stdout(io.StringIO()):
        import this
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    network = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    inputs = tokenizer(codecs.decode(this.s, "rot13").splitlines()[2:], padding=True, return_tensors="pt")
    padded = inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100)
    next_tokens = torch.nn.functional.pad(padded[:, 1:], (0, 1), value=-100)
    counted = next_tokens != -100

    model = sv.SetValuedClassifier(network, sv.AverageError(0.2))
    model.calibrate([{**inputs, "labels": next_tokens}], progress=False)
    logits = network(**inputs).logits
    assert same_state(model.rule, sv.AverageError(0.2).fit(logits[counted], next_tokens[counted]))
    sets, rows = model(**inputs), int(counted.sum())
    assert sets.shape == (*padded.shape, 50_257)
    assert SetCoverage()(sets, next_tokens) * rows == pytest.approx(-(-(rows + 1) * 4 // 5))
    assert AverageKAccuracy(10)(logits, next_tokens) == AverageKAccuracy(10)(logits[counted], next_tokens[counted])


def test_a_hugging_face_image_classifier():
    import transformers

    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], id2label=dict(enumerate("abc")))
    network, images = transformers.ResNetForImageClassification(config), torch.randn(20, 3, 32, 32)
    model = sv.SetValuedClassifier(network, sv.AverageSize(1.5))
    model.calibrate([{"pixel_values": images, "labels": torch.zeros(20).long()}], progress=False)
    named = [name for row in model.predict(pixel_values=images).labels(config.id2label) for name, _ in row]
    assert len(named) == 30
    assert set(named) <= set("abc")


def test_torchvision_segmentation_with_ignore_index_255():
    network = torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=5)
    images = torch.randn(4, 3, 48, 64)
    for _ in range(30):  # so that the untrained network's running statistics give its pixels distinct logits
        network(images)
    masks = torch.randint(5, (4, 48, 64), generator=seeded(0), dtype=torch.uint8)
    masks[:, :10] = 255
    model = sv.SetValuedClassifier(network, sv.AverageError(0.1, dim=1, ignore_index=255))
    model.calibrate([(images, masks)], progress=False).eval()

    pixels, counted = network(images)["out"].movedim(1, -1), masks != 255
    flat = sv.AverageError(0.1).fit(pixels[counted], masks[counted])
    assert torch.equal(model(images), flat(pixels).movedim(-1, 1))
    result = sv.evaluate(model(images), masks, dim=1, ignore_index=255)
    assert (result.count, result.error) == (4 * 38 * 64, pytest.approx(0.1, abs=1e-3))
