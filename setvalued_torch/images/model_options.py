"""The arguments of `timm.create_model` that change the logits, though the weights load without them."""

import re
from collections.abc import Mapping
from typing import Any

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.images.checkpoint_files import Checkpoint
from setvalued_torch.images.training_flags import model_kwargs

Options = Mapping[str, Any]

# Only these reach timm, since others name files to load, downloads, or sizes that could fill the memory.
_PASSED_ON = ("global_pool", "bn_eps", "norm_eps", "act_layer", "norm_layer", "pad_type", "output_stride")
# These act only in training, or show in the shapes of the weights.
_HARMLESS = re.compile(
    r"(\w+_)?(drop|init|momentum)(_\w+)?|(dynamic_|strict_)?img_size|num_classes|in_chans|scriptable|exportable"
)


def passed_on(options: object) -> Options:
    """Those of a file's options that are safe to build with."""
    items = options.items() if isinstance(options, dict) else ()
    return {name: value for name, value in items if name in _PASSED_ON and type(value) in (int, float, str)}


def trained_options(checkpoint: Checkpoint) -> Options:
    """What timm's training script built the network with. Warns of what cannot be passed on."""
    flags = checkpoint.flags
    asked = {"global_pool": flags.get("gp"), "bn_eps": flags.get("bn_eps"), **model_kwargs(checkpoint)}
    if flags.get("bn_tf") is True:  # An early flag for TensorFlow's BatchNorm.
        asked["bn_tf"] = True
    options = passed_on(asked)
    names = [str(name) for name, value in asked.items() if value is not None and name not in options]
    if left_out := ", ".join(name for name in names if not _HARMLESS.fullmatch(name)):
        warn(
            f"{checkpoint.path} was trained with {left_out[:200]}, which cannot be applied here; if that shapes the "
            "logits, calibrate your own module in Python.",
            InputWarning,
        )
    return options


def spelt(options: Options) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "the model's defaults"
