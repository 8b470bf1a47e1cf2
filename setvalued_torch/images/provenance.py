"""Read the record of how scores were made, to run that network again or to check that new scores come from it.

A provenance may have been saved from Python or edited, so nothing in it is taken to have the right type.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from setvalued_torch.errors import StaleFitWarning, warn
from setvalued_torch.images.settings import PRECISIONS, NetworkSettings

# These settings cannot be worked out from the weights' hash or the preprocessing, so they are stored if given.
CHECKPOINT_CHOICES = {"ema": bool, "checkpoint_key": str, "transform_input": bool}


def recorded_settings(provenance: Mapping[str, Any]) -> NetworkSettings | None:
    """The network that gave some scores, if they name one that can be loaded."""
    model, weights = provenance.get("model"), provenance.get("weights")
    if not isinstance(model, str) or not isinstance(weights, str):
        return None
    # A linear head is trained during a reproduction and never saved, so it cannot be loaded again.
    if "weights_sha256" not in provenance or weights.endswith("linear head"):
        return None
    choices = {
        name: provenance[name] for name, kind in CHECKPOINT_CHOICES.items() if isinstance(provenance.get(name), kind)
    }
    precision = provenance["precision"] if provenance.get("precision") in PRECISIONS else "float32"
    return NetworkSettings(model, weights, precision=precision, upright=recorded_upright(provenance), **choices)


def recorded_upright(provenance: Mapping[str, Any]) -> bool | None:
    """Whether --upright or --no-upright was given, or None if neither was."""
    return provenance["upright"] if isinstance(provenance.get("upright"), bool) else None


def require_same_network(calibration: Path, fitted: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Compare the provenance of new scores with that of the scores which a calibration was `fitted` on."""

    def differ(key: str) -> bool:
        return key in new and key in fitted and new[key] != fitted[key]

    has_same_weights = "weights_sha256" in fitted and "weights_sha256" in new and not differ("weights_sha256")
    if differ("weights_sha256"):
        difference = f"{_name(fitted)}, and these scores come from other weights: {_name(new)}"
    elif differ("preprocessing"):
        difference = (
            f"a {fitted['preprocessing']}, and these scores come from other preprocessing: a {new['preprocessing']}"
        )
    elif has_same_weights and _rescales(new) != _rescales(fitted):
        difference = f"{_name(fitted)} with another --transform-input than these scores"
    elif has_same_weights and _options(new) != _options(fitted):
        difference = f"{_name(fitted)} built with {_options(fitted)}, and these scores come from {_options(new)}"
    else:
        if has_same_weights and _architecture(new) != _architecture(fitted):
            warn(  # Only a warning, since one architecture can go by two names.
                f"{calibration} was fitted on {_name(fitted)}, and {_name(new)} may give other logits from the same "
                "weights. Use the same --model, or fit again on this one.",
                StaleFitWarning,
            )
        return
    raise ValueError(f"{calibration} was fitted on {difference}. Use the same network, or fit again on this one.")


def _rescales(provenance: Mapping[str, Any]) -> bool:
    return provenance.get("transform_input") is not False


def _architecture(provenance: Mapping[str, Any]) -> str:
    return str(provenance.get("model")).removeprefix("timm/").partition(".")[0]


def _options(provenance: Mapping[str, Any]) -> object:
    return provenance.get("model_options") or "the model's defaults"


def _name(provenance: Mapping[str, Any]) -> str:
    averaged = ", with --ema" * (provenance.get("ema") is True)
    return f"{provenance.get('model', 'a network')} ({provenance.get('weights', 'unnamed weights')}{averaged})"
