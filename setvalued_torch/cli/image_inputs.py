"""The images that `setvalued predict` was given, as scores that suit the calibration."""

from collections.abc import Sequence
from pathlib import Path

import torch

from setvalued_torch.cli.answers import Scored
from setvalued_torch.cli.calibration import Calibration
from setvalued_torch.files.class_names import read_class_names
from setvalued_torch.images.settings import NetworkSettings, names_a_file


def from_images(
    calibration: Calibration, paths: Sequence[Path], network: NetworkSettings, class_names: Path | None
) -> Scored:
    from setvalued_torch.images.pipeline import logits_of_images  # torchvision is slow to import.

    weights = network.weights
    is_recorded = weights == calibration.provenance.get("weights")
    if weights and is_recorded and names_a_file(weights) and not Path(weights).is_file():
        raise FileNotFoundError(f"{calibration.path} was fitted on the checkpoint {weights}; give it with --weights.")
    logits, files, own_names, provenance = logits_of_images(paths, network)
    calibration.check_network(provenance)
    names = read_class_names(class_names, logits.shape[1]).names if class_names else calibration.names_for(own_names)
    return Scored(torch.from_numpy(logits), True, files, names)
