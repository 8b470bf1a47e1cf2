"""A torchvision classifier, with published weights or a user's checkpoint."""

import hashlib
import re
from dataclasses import replace
from pathlib import Path

from torch import hub, nn
from torchvision import models

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.imagenet import N_CLASSES
from setvalued_torch.images.checkpoints import Checkpoint, State, build_from_checkpoint, explaining_failed_download
from setvalued_torch.images.network import Network
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.images.training_flags import (
    describe_options,
    is_from_timm,
    timm_preprocessing,
    trained_model,
    trained_options,
    warn_of_other_model,
)
from setvalued_torch.inputs.arguments import nearest

MODELS_WITH_TRANSFORM_INPUT = ("googlenet", "inception_v3")
_TIMM_HINT = "A timm model is written as in timm/resnet50.a1_in1k."
_OLD_DENSENET_NAME = re.compile(r"(denselayer\d+\.(?:norm|conv))\.")  # The published files have norm.1 for norm1.
_NUMBERED_RESNET = re.compile(r"((?:.*\.)?)7\.0\.downsample\.0\.weight")
_RESNET_PARTS = {"0": "conv1", "1": "bn1", "4": "layer1", "5": "layer2", "6": "layer3", "7": "layer4"}


def from_torchvision(
    name: str, tag: str, checkpoint: Checkpoint | None, settings: NetworkSettings, recorded: Preprocessing | None
) -> Network:
    known = models.list_models(module=models)
    if name not in known:
        raise ValueError(f"torchvision has no classifier {name!r}; did you mean {nearest(name, known)!r}? {_TIMM_HINT}")
    choices = models.get_model_weights(name).__members__
    # torchvision's own default is often V2, which came after the paper.
    tag = tag or ("IMAGENET1K_V1" if "IMAGENET1K_V1" in choices else "DEFAULT")
    if tag.upper() not in choices:
        raise ValueError(f"{name} has no weights {tag!r}; give a file or one of {', '.join(choices)}. {_TIMM_HINT}")
    published = _recognize(checkpoint.path, list(choices.values())) if checkpoint else None
    weights = published or choices[tag.upper()]
    timms = _timms_preprocessing(checkpoint, settings) if checkpoint and not recorded else None
    preprocessing = timms or (recorded or _preprocessing_of(weights)).adjusted(settings)

    if checkpoint is None:
        _check_cached(weights)
        with explaining_failed_download(name, weights.url):
            module = models.get_model(name, weights=weights)
        return Network(module, preprocessing, name, weights.name, True, N_CLASSES)

    def build(n_outputs: int, state: State) -> nn.Module:
        if name in MODELS_WITH_TRANSFORM_INPUT:
            has_aux = any(key.lower().startswith("aux") for key in state)
            rescales = settings.transform_input is not False
            return models.get_model(
                name, num_classes=n_outputs, aux_logits=has_aux, transform_input=rescales, init_weights=False
            )
        if name.startswith("vit_"):
            if preprocessing.size[0] % (patch := int(name.rpartition("_")[2])):
                raise ValueError(f"{name} cuts an image into squares of {patch}; give an --image-size that it divides.")
            return models.get_model(name, num_classes=n_outputs, image_size=preprocessing.size[0])
        return models.get_model(name, num_classes=n_outputs)

    states = {place: _with_usual_names(state) for place, state in checkpoint.states.items()}
    module, n_outputs, notes = build_from_checkpoint(replace(checkpoint, states=states), build, settings)
    if not recorded:
        _warn_of_timm(checkpoint, name, settings)
    if name in MODELS_WITH_TRANSFORM_INPUT and settings.transform_input is None and not published:
        notes.append("assumed that it was fine-tuned from published weights; if not, give --no-transform-input.")
    weights_name = published.name if published else checkpoint.path.name
    return Network(module, preprocessing, name, weights_name, bool(published), n_outputs, notes=notes)


def _timms_preprocessing(checkpoint: Checkpoint, settings: NetworkSettings) -> Preprocessing | None:
    """The preprocessing of a checkpoint that timm's script trained, or None for any other.

    timm's ResNets, DenseNets and Inception load into torchvision's models, but their images were prepared differently.
    """
    if not (is_from_timm(checkpoint) and (trained := trained_model(checkpoint))):
        return None
    steps = timm_preprocessing(trained, checkpoint).adjusted(settings)
    if steps.timm_crop and steps.timm_crop[0] == "center" and steps.timm_crop[1] <= 1 and len(set(steps.size)) == 1:
        # Describe the same crop as torchvision does, so that a calibration can apply it without timm.
        return replace(steps, resize=int(steps.size[0] / steps.timm_crop[1]), timm_crop=None)
    return steps


def _warn_of_timm(checkpoint: Checkpoint, name: str, settings: NetworkSettings) -> None:
    options = trained_options(checkpoint)
    # "avg" and "fast" are average pooling, which torchvision's models have too.
    unmet = {option: value for option, value in options.items() if value not in ("avg", "fast")}
    if is_from_timm(checkpoint):
        warn_of_other_model(checkpoint, name)
        if name in MODELS_WITH_TRANSFORM_INPUT and settings.transform_input is None:
            unmet["transform_input"] = False
    if unmet:
        warn(
            f"{checkpoint.path} was trained with {describe_options(unmet)}, unlike torchvision's {name}; "
            f"give --model timm/{name}.",
            InputWarning,
        )


def _with_usual_names(state: State) -> State:
    """Rename tensors as torchvision names them today: in old DenseNets, and in `Sequential(*resnet.children())`."""
    names = [_OLD_DENSENET_NAME.sub(r"\1", name) for name in state]
    for prefix in [match[1] for name in names if (match := _NUMBERED_RESNET.fullmatch(name))]:
        numbered = re.compile(rf"^{re.escape(prefix)}([014-7])(?=\.)")
        names = [numbered.sub(lambda part: part[0][:-1] + _RESNET_PARTS[part[1]], name) for name in names]
    return dict(zip(names, state.values(), strict=True))


def _check_cached(weights: models.WeightsEnum) -> None:
    """torch checks a file when it downloads it, and trusts it from then on."""
    cached = Path(hub.get_dir(), "checkpoints", Path(weights.url).name)
    if cached.exists() and not _recognize(cached, [weights]):
        raise ValueError(
            f"{cached} is damaged, or holds other weights than {weights.name}. Remove it, so that it is downloaded "
            "again; pass weights of your own with --weights FILE."
        )


def _recognize(checkpoint: Path, choices: list[models.WeightsEnum]) -> models.WeightsEnum | None:
    """Identify published weights in a local file. torchvision's file names end in the first digits of their hash."""
    with checkpoint.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return next((w for w in choices if digest.startswith(Path(w.url).stem.rpartition("-")[2])), None)


def _preprocessing_of(weights: models.WeightsEnum) -> Preprocessing:
    preset = weights.transforms()
    (resize,), (crop,) = preset.resize_size, preset.crop_size
    return Preprocessing(preset.interpolation.value, (crop, crop), tuple(preset.mean), tuple(preset.std), resize)
