"""Load a torchvision or timm classifier with trained weights and its own preprocessing."""

from dataclasses import replace
from pathlib import Path

import torch

from setvalued_torch.files.imagenet import N_CLASSES, TRAIN_SIZE
from setvalued_torch.images.checkpoints import read_checkpoint
from setvalued_torch.images.labels import IMAGENET_NAMES
from setvalued_torch.images.network import Network, apply_class_file
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings, names_a_file
from setvalued_torch.images.timm_zoo import from_timm
from setvalued_torch.images.torchvision_zoo import MODELS_WITH_TRANSFORM_INPUT, from_torchvision
from setvalued_torch.images.training_flags import Options, require_three_channels, warn_of_other_preprocessing


def load_network(
    settings: NetworkSettings,
    recorded: Preprocessing | None = None,
    options: Options | None = None,
    *,
    as_backbone: bool = False,
) -> Network:
    """Load a network with trained weights, or raise. It never falls back on random weights.

    Args:
        recorded: The preprocessing that a calibration records. It replaces that of the weights.
        options: The timm options that a calibration records. They replace those in a checkpoint's training flags.
        as_backbone: Allow a network whose outputs are an embedding rather than classes.
    """
    name, _, tag = settings.model.partition(".")
    checkpoint = None
    if settings.weights and (names_a_file(settings.weights) or Path(settings.weights).is_file()):
        checkpoint = read_checkpoint(Path(settings.weights).expanduser())
        require_three_channels(checkpoint)
    elif settings.weights:
        tag = settings.weights
    if checkpoint is None and (settings.ema or settings.checkpoint_key or settings.transform_input is False):
        raise ValueError("--ema, --checkpoint-key and --no-transform-input are for a checkpoint; give --weights FILE.")
    if settings.transform_input is not None and name not in MODELS_WITH_TRANSFORM_INPUT:
        raise ValueError(f"--transform-input is only for {' and '.join(MODELS_WITH_TRANSFORM_INPUT)}; leave it out.")

    if name.startswith("timm/"):
        network = from_timm(name.removeprefix("timm/"), tag, checkpoint, settings, recorded, options, as_backbone)
    else:
        network = from_torchvision(name, tag, checkpoint, settings, recorded)
    if checkpoint and not recorded:
        warn_of_other_preprocessing(checkpoint, network.preprocessing, settings)
    network.module.eval()
    if settings.image_size:
        _try_size(network)
    if network.published and network.n_outputs == N_CLASSES:
        network = replace(network, class_names=IMAGENET_NAMES, train_size=TRAIN_SIZE)
    if recorded:  # The user saw these notes when the calibration's logits were made.
        network = replace(network, notes=())
    elif not network.published:
        network = replace(network, notes=[f"{network.weights}: {note}" for note in _notes(network, settings)])
    return apply_class_file(network, settings.classes) if settings.classes else network


def _notes(network: Network, settings: NetworkSettings) -> list[str]:
    if settings.image_size and (settings.resize or settings.squash) and settings.mean and settings.std:
        return list(network.notes)
    flags = "--image-size, --resize or --squash, --interpolation, --mean and --std"
    return [*network.notes, f"assumed a {network.preprocessing}; if it was tested otherwise, give {flags}."]


def _try_size(network: Network) -> None:
    try:
        with torch.no_grad():
            network.module(torch.zeros(1, 3, *network.preprocessing.size))
    except (RuntimeError, AssertionError, ValueError) as error:
        side = network.preprocessing.size[0]
        raise ValueError(f"{network.model} cannot take images of {side} pixels ({error}); mend --image-size.") from None
