"""A timm classifier, with published weights or a user's checkpoint."""

from typing import Any

from torch import nn

from setvalued_torch.checks.extras import require_extra
from setvalued_torch.checks.spelling import nearest
from setvalued_torch.images.checkpoint_files import Checkpoint
from setvalued_torch.images.checkpoints import State, load_from
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.images.zoo import Network, downloading

_DATA_FLAGS = ("img_size", "input_size", "interpolation", "mean", "std", "crop_pct")


def from_timm(
    architecture: str,
    tag: str,
    checkpoint: Checkpoint | None,
    settings: NetworkSettings,
    recorded: Preprocessing | None,
    as_backbone: bool,
) -> Network:
    require_extra("timm", "A timm model")
    import timm

    name = f"{architecture}.{tag}" if tag else architecture
    known = timm.list_pretrained() if tag else timm.list_models()
    if name not in known:
        raise ValueError(f"timm has no model {name!r}; did you mean timm/{nearest(name, known)}?")
    config = timm.models.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    preprocessing = (recorded or _preprocessing_of(config, checkpoint)).adjusted(settings)
    is_resized = config.fixed_input_size and preprocessing.size != tuple(config.input_size[1:])
    size: dict[str, Any] = {"img_size": preprocessing.size} if is_resized else {}
    no_classifier = f"timm has no trained classifier for {name}"
    no_classes = f"timm/{name} gives an embedding, not classes; choose weights with a classifier, such as *_in1k."

    def build(n_outputs: int, _: State) -> nn.Module:
        return timm.create_model(name, num_classes=n_outputs, **size)

    if checkpoint:
        module, n_outputs, notes = load_from(checkpoint, build, settings)
        if _gives_embedding(config) and n_outputs == config.num_classes and not (as_backbone or settings.classes):
            raise ValueError(f"{no_classes} If {checkpoint.path} does have {n_outputs} classes, give --classes.")
        return Network(module, preprocessing, f"timm/{name}", checkpoint.path.name, False, n_outputs, notes=notes)

    if not config.has_weights or not config.num_classes:
        raise ValueError(f"{no_classifier}; pass yours with --weights FILE.")
    if (_gives_embedding(config) or (config.tag or "").endswith("dino")) and not as_backbone:
        raise ValueError(no_classes)
    name = f"{architecture}.{config.tag}" if config.tag else architecture
    with downloading(f"timm/{name}", f"model.safetensors from https://huggingface.co/timm/{name}"):
        module = timm.create_model(name, pretrained=True, **size)
    return Network(module, preprocessing, f"timm/{name}", config.tag or name, True, config.num_classes)


def _gives_embedding(config: Any) -> bool:
    """timm does not mark its CLIP towers. Their widths are multiples of 128, as none of its label sets is."""
    return config.num_classes > 0 and config.num_classes % 128 == 0


def _preprocessing_of(config: Any, checkpoint: Checkpoint | None) -> Preprocessing:
    """That of the published weights, under the flags that timm's training script left in the checkpoint."""
    from timm.data import resolve_data_config

    flags = {name: checkpoint.flags.get(name) for name in _DATA_FLAGS} if checkpoint else {}
    try:
        data = resolve_data_config(flags, config.to_dict())
        crop = data["crop_mode"], float(data["crop_pct"])
        _, height, width = map(int, data["input_size"])
        mean, std = (tuple(map(float, data[name])) for name in ("mean", "std"))
        return Preprocessing(data["interpolation"], (height, width), mean, std, timm_crop=crop)
    except (AssertionError, TypeError, ValueError):
        if not flags:
            raise
        return _preprocessing_of(config, None)  # Another script's flags, under the same names.
