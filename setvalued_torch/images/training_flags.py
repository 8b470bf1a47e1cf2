"""What the training flags in a checkpoint say of its architecture, its options and its preprocessing.

The flags are untrusted data, so a model's name is used only if timm's own lists have it.
"""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.images.checkpoints import Checkpoint
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings

_DATA_FLAGS = ("img_size", "input_size", "interpolation", "mean", "std", "crop_pct")
_ON_THE_HUB = ("hf-hub:timm/", "hf_hub:timm/")

Options = Mapping[str, Any]

# Arguments of `timm.create_model` that change the logits, although the weights load without them.
# Only these are passed to timm, since others can name files to load, downloads, or sizes that fill the memory.
_SAFE_OPTIONS = ("global_pool", "bn_eps", "norm_eps", "act_layer", "norm_layer", "pad_type", "output_stride")
# These act only in training, or show in the shapes of the weights.
_HARMLESS_OPTIONS = re.compile(
    r"(\w+_)?(drop|init|momentum)(_\w+)?|(dynamic_|strict_)?img_size|num_classes|in_chans|scriptable|exportable"
)


def is_from_timm(checkpoint: Checkpoint) -> bool:
    """Whether timm's training script saved the flags. Other scripts have an `img_size` too, and resize differently."""
    return {"model", "img_size", "crop_pct"} <= checkpoint.flags.keys()


def trained_model(checkpoint: Checkpoint) -> str | None:
    """Today's name for the model in the flags, if timm is installed and has it."""
    name = checkpoint.flags.get("model")
    if not (isinstance(name, str) and find_spec("timm")):
        return None
    import timm

    name = name.partition("/")[2] if name.startswith(_ON_THE_HUB) else name
    name = timm.models.get_deprecated_models().get(name) or name
    return name if name in timm.list_models() + timm.list_models(include_tags=True) else None


def timm_preprocessing(name: str, checkpoint: Checkpoint | None) -> Preprocessing:
    """The preprocessing of timm's published weights, changed by the checkpoint's training flags if there are any."""
    import timm

    config = timm.models.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    flags = {flag: checkpoint.flags.get(flag) for flag in _DATA_FLAGS} if checkpoint else {}
    try:
        if checkpoint and config.fixed_input_size and not (flags["img_size"] or flags["input_size"]):
            side = model_kwargs(checkpoint).get("img_size")
            flags |= {"input_size": (3, *side)} if isinstance(side, list | tuple) else {"img_size": side}
        data = timm.data.resolve_data_config(flags, config.to_dict())
        crop = data["crop_mode"], float(data["crop_pct"])
        _, height, width = map(int, data["input_size"])
        mean, std = (tuple(map(float, data[part])) for part in ("mean", "std"))
        return Preprocessing(data["interpolation"], (height, width), mean, std, timm_crop=crop)
    except (AssertionError, TypeError, ValueError, RuntimeError):
        if not flags:
            raise
        return timm_preprocessing(name, None)  # Another script uses the same names for other values.


def model_kwargs(checkpoint: Checkpoint) -> dict[Any, Any]:
    kwargs = checkpoint.flags.get("model_kwargs")
    return kwargs if isinstance(kwargs, dict) else {}


def require_three_channels(checkpoint: Checkpoint) -> None:
    channels, size = map(checkpoint.flags.get, ("in_chans", "input_size"))
    channels = size[0] if isinstance(size, list | tuple) and len(size) == 3 else channels
    if is_from_timm(checkpoint) and isinstance(channels, int) and channels != 3:
        raise ValueError(
            f"{checkpoint.path} was trained on {channels} channel(s), and images are read as RGB; "
            "calibrate your own module in Python."
        )


def warn_of_other_model(checkpoint: Checkpoint, model: str) -> None:
    """Warn if the flags name another architecture than `model`.

    Weights can load into an architecture that has the same shapes, but other padding, strides or activations.
    """
    named, trained = checkpoint.flags.get("model"), trained_model(checkpoint)
    architecture, _, tag = model.removeprefix("timm/").partition(".")
    if trained is None:
        if is_from_timm(checkpoint) and isinstance(named, str):
            warn(
                f"{checkpoint.path} was trained as {named[:100]!r}, which no installed timm knows. Check that it is "
                f"{model}, and give --image-size, --resize, --interpolation, --mean and --std as it was tested.",
                InputWarning,
            )
    elif trained.partition(".")[0] != architecture or (tag and _tags_differ(trained, f"{architecture}.{tag}")):
        warn(
            f"{checkpoint.path} was trained as timm/{trained}, and {model} may give other logits from the same "
            f"weights; give --model timm/{trained}.",
            InputWarning,
        )


def _tags_differ(trained: str, given: str) -> bool:
    import timm

    return given in timm.list_pretrained() and timm_preprocessing(trained, None) != timm_preprocessing(given, None)


def warn_of_other_preprocessing(checkpoint: Checkpoint, used: Preprocessing, settings: NetworkSettings) -> None:
    """Warn of any training flag that differs from the preprocessing in use, unless the user set that step."""
    flags = checkpoint.flags
    for option, given, value, names in (
        ("--image-size", settings.image_size, used.size, ("val_crop_size", "input_size", "img_size", "image_size")),
        ("--resize", settings.resize or settings.squash, [used.resize], ("val_resize_size",)),
        ("--interpolation", settings.interpolation, [used.interpolation], ("interpolation",)),
        ("--mean", settings.mean, used.mean, ("mean",)),
        ("--std", settings.std, used.std, ("std",)),
    ):
        name = next((name for name in names if _flag_values(flags.get(name))), None)
        # One number stands for every colour or side, and a size may begin with its channels.
        if name and not given and (_flag_values(flags[name]) * 3)[-len(value) :] != list(value):
            warn(
                f"{checkpoint.path} records {name}={flags[name]!r}, which was not applied; give {option}.", InputWarning
            )
    mode = flags.get("input_img_mode")
    for name, is_unusual in (
        ("input_img_mode", isinstance(mode, str) and mode != "RGB"),
        ("naflex_loader", flags.get("naflex_loader") is True),
    ):
        if is_unusual:
            warn(
                f"{checkpoint.path} records {name}={flags[name]!r}, but images are read as RGB and cut to one size; "
                "calibrate your own module and loader in Python.",
                InputWarning,
            )


def _flag_values(value: object) -> list[object]:
    """A flag's value as a list of up to three words or numbers. The list is empty for any other value."""
    parts = list(value) if isinstance(value, list | tuple) else [value]
    return parts if len(parts) <= 3 and all(type(part) in (int, float, str) and part != "" for part in parts) else []


def safe_options(options: object) -> Options:
    """Those of a file's options that are safe to build with."""
    items = options.items() if isinstance(options, dict) else ()
    return {name: value for name, value in items if name in _SAFE_OPTIONS and type(value) in (int, float, str)}


def trained_options(checkpoint: Checkpoint) -> Options:
    """What timm's training script built the network with. Warns of what cannot be passed on."""
    flags = checkpoint.flags
    asked = {"global_pool": flags.get("gp"), "bn_eps": flags.get("bn_eps"), **model_kwargs(checkpoint)}
    if flags.get("bn_tf") is True:  # An early flag for TensorFlow's BatchNorm.
        asked["bn_tf"] = True
    options = safe_options(asked)
    names = [str(name) for name, value in asked.items() if value is not None and name not in options]
    if left_out := ", ".join(name for name in names if not _HARMLESS_OPTIONS.fullmatch(name)):
        warn(
            f"{checkpoint.path} was trained with {left_out[:200]}, which cannot be applied here; if that shapes the "
            "logits, calibrate your own module in Python.",
            InputWarning,
        )
    return options


def describe_options(options: Options) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "the model's defaults"
