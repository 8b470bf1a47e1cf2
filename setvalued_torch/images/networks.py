"""Load a torchvision or timm classifier with trained weights and its own preprocessing."""

import hashlib
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn
from torchvision import models, transforms

from setvalued_torch.checks.extras import require_extra
from setvalued_torch.checks.spelling import nearest
from setvalued_torch.files.text_tables import read_lines
from setvalued_torch.images import imagenet
from setvalued_torch.images.checkpoints import build_from_state, read_checkpoint
from setvalued_torch.images.decoding import Preprocessing
from setvalued_torch.images.settings import NetworkSettings, names_a_file

_TIMM_HINT = "A timm model is written as in timm/resnet50.a1_in1k."


@dataclass(frozen=True)
class Network:
    """A trained classifier. `published` tells a model zoo's weights from a user's own."""

    module: nn.Module
    preprocessing: Preprocessing
    model: str
    weights: str
    published: bool
    n_outputs: int
    class_names: Sequence[str] | None = None
    train_size: int | None = None


def load_network(settings: NetworkSettings) -> Network:
    """Load the network, or raise: no path leads to random weights."""
    name, _, tag = settings.model.partition(".")
    checkpoint = None
    if settings.weights and (names_a_file(settings.weights) or Path(settings.weights).is_file()):
        checkpoint = Path(settings.weights).expanduser()
    elif settings.weights:
        tag = settings.weights

    if name.startswith("timm/"):
        network = _from_timm(name.removeprefix("timm/"), tag, checkpoint)
    else:
        network = _from_torchvision(name, tag, checkpoint)
    network.module.eval()
    if network.published and network.n_outputs == imagenet.N_CLASSES:
        network = replace(network, class_names=imagenet.CLASS_NAMES, train_size=imagenet.TRAIN_SIZE)
    if settings.classes:
        network = replace(network, class_names=_read_class_names(settings.classes, network.n_outputs))
    return network


def _read_class_names(path: Path, n_outputs: int) -> list[str]:
    names = [line.text.strip() for line in read_lines(path)]
    if len(names) != n_outputs:
        raise ValueError(
            f"{path} names {len(names):,} classes, but the network has {n_outputs:,} outputs; "
            "give one name to a line, with no header."
        )
    return names


@contextmanager
def _downloading(what: str, source: str) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # torch.hub announces a download among the results.
            yield
    except Exception as error:  # Each hub client has its own family of errors.
        raise OSError(
            f"could not download the weights of {what} ({error}). Fetch {source} some other way, "
            "and pass the file with --weights FILE."
        ) from error


def _from_torchvision(name: str, tag: str, checkpoint: Path | None) -> Network:
    known = models.list_models(module=models)
    if name not in known:
        raise ValueError(f"torchvision has no classifier {name!r}; did you mean {nearest(name, known)!r}? {_TIMM_HINT}")
    choices = models.get_model_weights(name).__members__
    # torchvision's own default is often V2, which came after the paper.
    tag = tag or ("IMAGENET1K_V1" if "IMAGENET1K_V1" in choices else "DEFAULT")
    if tag.upper() not in choices:
        raise ValueError(f"{name} has no weights {tag!r}; give a file or one of {', '.join(choices)}. {_TIMM_HINT}")
    weights = choices[tag.upper()]

    if checkpoint is None:
        with _downloading(name, weights.url):
            module = models.get_model(name, weights=weights)
        return Network(module, _preprocessing_of(weights), name, weights.name, True, imagenet.N_CLASSES)

    # The published DenseNets have names such as norm.1 for norm1.
    state = {
        re.sub(r"(denselayer\d+\.(?:norm|conv))\.", r"\1", key): value
        for key, value in read_checkpoint(checkpoint).items()
    }
    published = _recognize(checkpoint, list(choices.values()))
    weights = published or weights

    def build(n_outputs: int) -> nn.Module:
        if name in ("googlenet", "inception_v3"):
            has_aux = any(key.lower().startswith("aux") for key in state)
            return models.get_model(
                name, num_classes=n_outputs, aux_logits=has_aux, transform_input=True, init_weights=False
            )
        if name.startswith("vit_"):
            return models.get_model(name, num_classes=n_outputs, image_size=weights.meta["min_size"][0])
        return models.get_model(name, num_classes=n_outputs)

    module, n_outputs = build_from_state(build, state, f"{checkpoint} does not fit {name}")
    weights_name = published.name if published else checkpoint.name
    return Network(module, _preprocessing_of(weights), name, weights_name, bool(published), n_outputs)


def _recognize(checkpoint: Path, choices: list[models.WeightsEnum]) -> models.WeightsEnum | None:
    """Know a file fetched by hand by its hash, whose first digits end each of torchvision's addresses."""
    with checkpoint.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return next((w for w in choices if digest.startswith(Path(w.url).stem.rpartition("-")[2])), None)


def _preprocessing_of(weights: models.WeightsEnum) -> Preprocessing:
    preset = weights.transforms()
    (resize,), (crop,) = preset.resize_size, preset.crop_size
    steps = [
        transforms.Resize(resize, preset.interpolation),
        transforms.CenterCrop(crop),
        transforms.PILToTensor(),
    ]
    description = f"{preset.interpolation.value} resize to {resize}, center crop to {crop}"
    return Preprocessing(transforms.Compose(steps), tuple(preset.mean), tuple(preset.std), description)


def _from_timm(architecture: str, tag: str, checkpoint: Path | None) -> Network:
    require_extra("timm", "A timm model")
    import timm

    name = f"{architecture}.{tag}" if tag else architecture
    known = timm.list_pretrained() if tag else timm.list_models()
    if name not in known:
        raise ValueError(f"timm has no model {name!r}; did you mean timm/{nearest(name, known)}?")

    if checkpoint:
        module, n_outputs = build_from_state(
            lambda n_outputs: timm.create_model(name, num_classes=n_outputs),
            read_checkpoint(checkpoint),
            f"{checkpoint} does not fit timm/{name}",
        )
        weights = checkpoint.name
    else:
        config = timm.models.get_pretrained_cfg(name)
        if config is None or not config.has_weights or not config.num_classes:
            raise ValueError(f"timm has no trained classifier for {name}; pass yours with --weights FILE.")
        name = f"{architecture}.{config.tag}" if config.tag else architecture
        with _downloading(f"timm/{name}", f"model.safetensors from https://huggingface.co/timm/{name}"):
            module = timm.create_model(name, pretrained=True)
        n_outputs, weights = config.num_classes, config.tag or name

    data = timm.data.resolve_model_data_config(module)
    preprocessing = Preprocessing(
        timm.data.create_transform(**data, normalize=False),
        tuple(data["mean"]),
        tuple(data["std"]),
        "{interpolation} resize, {crop_mode} crop of {crop_pct} to {input_size}".format(**data),
    )
    return Network(module, preprocessing, f"timm/{name}", weights, checkpoint is None, n_outputs)
