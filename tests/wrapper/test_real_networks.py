"""torchvision, timm and Hugging Face networks, wrapped as they are."""

import codecs
import contextlib
import io

import pytest
import torch
import torchvision

import setvalued_torch as sv
from setvalued_torch.metrics import AverageKAccuracy, SetCoverage
from tests.catalogue import same_state, seeded

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def seeded_weights():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def language():
    """DistilGPT2, the lines of the Zen of Python as padded tokens, the next token of each, and the logits."""
    import transformers

    with contextlib.redirect_stdout(io.StringIO()):
        import this
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    network = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    inputs = tokenizer(codecs.decode(this.s, "rot13").splitlines()[2:], padding=True, return_tensors="pt")
    padded = inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100)
    with torch.no_grad():
        return network, inputs, torch.nn.functional.pad(padded[:, 1:], (0, 1), value=-100), network(**inputs).logits


def test_distilgpt2_tokens_with_ignored_labels(language):
    network, inputs, next_tokens, logits = language
    counted = next_tokens != -100
    model = sv.SetValuedClassifier(network, sv.AverageError(0.2))
    model.calibrate([{**inputs, "labels": next_tokens}], progress=False)
    assert same_state(model.rule, sv.AverageError(0.2).fit(logits[counted], next_tokens[counted]))
    sets, rows = model(**inputs), int(counted.sum())
    assert sets.shape == (*next_tokens.shape, 50_257)
    assert SetCoverage()(sets, next_tokens) * rows == pytest.approx(-(-(rows + 1) * 4 // 5))
    assert AverageKAccuracy(10)(logits, next_tokens) == AverageKAccuracy(10)(logits[counted], next_tokens[counted])


def test_distilgpt2_texts_as_examples(language):
    network, inputs, next_tokens, logits = language
    model = sv.SetValuedClassifier(network, sv.AverageError(0.3, unit="example"))
    model.calibrate([{**inputs, "labels": next_tokens}], progress=False)

    counted, texts = next_tokens != -100, len(next_tokens)
    chances = logits.softmax(-1).gather(-1, next_tokens.clamp(min=0)[..., None])[..., 0]
    risks = {
        float(threshold): float((((chances < threshold) & counted).sum(1) / counted.sum(1)).mean())
        for threshold in chances[counted]
    }
    highest = max(threshold for threshold, risk in risks.items() if (texts * risk + 1) / (texts + 1) <= 0.3)
    assert model.rule.threshold == pytest.approx(highest, rel=1e-4)
    assert model.rule.threshold < sv.AverageError(0.3).fit(logits, next_tokens).threshold


def test_distilgpt2_with_unshifted_labels(language):
    network, inputs, *_ = language
    batch = {name: values[:3] for name, values in inputs.items()} | {"labels": inputs["input_ids"][:3]}
    with pytest.warns(sv.LabelWarning, match="Shift the labels by one"):
        sv.SetValuedClassifier(network, sv.AverageError(0.2)).calibrate([batch], progress=False)


def test_a_hugging_face_image_classifier():
    import transformers

    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], id2label=dict(enumerate("abc")))
    network, images = transformers.ResNetForImageClassification(config), torch.randn(20, 3, 32, 32)
    model = sv.SetValuedClassifier(network, sv.AverageSize(1.5))
    model.calibrate([{"pixel_values": images, "labels": torch.zeros(20).long()}], progress=False)
    named = [name for row in model.predict(pixel_values=images).labels(config.id2label) for name, _ in row]
    assert len(named) == 30
    assert set(named) <= set("abc")


@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")  # the network is untrained
def test_torchvision_segmentation_with_ignore_index_255():
    network = torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=5)
    images = torch.randn(4, 3, 48, 64)
    torch.optim.swa_utils.update_bn([images], network)  # or the untrained network gives all pixels the same logits
    masks = torch.randint(5, (4, 48, 64), generator=seeded(0), dtype=torch.uint8)
    masks[:, :10] = 255
    model = sv.SetValuedClassifier(network, sv.AverageError(0.1, dim=1, ignore_index=255))
    model.calibrate([(images, masks)], progress=False).eval()

    pixels, counted = network(images)["out"].movedim(1, -1), masks != 255
    flat = sv.AverageError(0.1).fit(pixels[counted], masks[counted])
    assert torch.equal(model(images), flat(pixels).movedim(-1, 1))
    result = sv.evaluate(model(images), masks, dim=1, ignore_index=255)
    assert (result.count, result.error) == (4 * 38 * 64, pytest.approx(0.1, abs=1e-3))
