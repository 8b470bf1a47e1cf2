"""A timm classifier, with published weights or a user's checkpoint."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from setvalued_torch.errors import InputWarning, require_extra, warn
from setvalued_torch.images.checkpoints import (
    Checkpoint,
    LoadedModule,
    build_from_checkpoint,
    explaining_failed_download,
)
from setvalued_torch.images.network import Network
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.images.training_flags import (
    Options,
    describe_options,
    timm_preprocessing,
    trained_model,
    trained_options,
    warn_of_other_model,
)
from setvalued_torch.inputs.arguments import nearest

_Creator = Callable[..., nn.Module]


def from_timm(
    architecture: str,
    tag: str,
    checkpoint: Checkpoint | None,
    settings: NetworkSettings,
    recorded: Preprocessing | None,
    fitted_options: Options | None,
    as_backbone: bool,
) -> Network:
    require_extra("timm", "A timm model")
    import timm

    name = f"{architecture}.{tag}" if tag else architecture
    known = timm.list_pretrained() if tag else timm.list_models()
    if name not in known:
        raise ValueError(f"timm has no model {name!r}; did you mean timm/{nearest(name, known)}?")
    config = timm.models.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    trained = trained_model(checkpoint) if checkpoint and not tag else None
    # The tag decides how images are prepared. A tag from the user wins over one in the training flags.
    tagged = trained if trained and trained.partition(".")[0] == architecture else name
    preprocessing = (recorded or timm_preprocessing(tagged, checkpoint)).adjusted(settings)
    is_resized = config.fixed_input_size and preprocessing.size != tuple(config.input_size[1:])
    size: dict[str, Any] = {"img_size": preprocessing.size} if is_resized else {}
    no_classes = f"timm/{name} gives an embedding, not classes; choose weights with a classifier, such as *_in1k."

    if checkpoint:
        create = partial(timm.create_model, name, **size)
        (module, n_outputs, notes), options = _load_checkpoint(
            checkpoint, create, preprocessing.size, settings, fitted_options
        )
        if _gives_embedding(config) and n_outputs == config.num_classes and not (as_backbone or settings.classes):
            raise ValueError(f"{no_classes} If {checkpoint.path} does have {n_outputs} classes, give --classes.")
        if not recorded:
            warn_of_other_model(checkpoint, f"timm/{name}")
        if options:
            notes.append(f"built it with {describe_options(options)}, as its training flags say.")
        weights = checkpoint.path.name
        return Network(module, preprocessing, f"timm/{name}", weights, False, n_outputs, notes=notes, options=options)

    if not config.has_weights or not config.num_classes:
        raise ValueError(f"timm has no trained classifier for {name}; pass yours with --weights FILE.")
    if (_gives_embedding(config) or (config.tag or "").endswith("dino")) and not as_backbone:
        raise ValueError(no_classes)
    name = f"{architecture}.{config.tag}" if config.tag else architecture
    with explaining_failed_download(f"timm/{name}", f"model.safetensors from https://huggingface.co/timm/{name}"):
        module = timm.create_model(name, pretrained=True, **size)
    return Network(module, preprocessing, f"timm/{name}", config.tag or name, True, config.num_classes)


def _gives_embedding(config: Any) -> bool:
    """Whether the outputs are an embedding, as those of a CLIP image encoder are.

    timm does not mark these. Their widths are multiples of 128, and no number of classes in timm is.
    """
    return config.num_classes > 0 and config.num_classes % 128 == 0


def _load_checkpoint(
    checkpoint: Checkpoint, create: _Creator, size: tuple[int, int], settings: NetworkSettings, fitted: Options | None
) -> tuple[LoadedModule, Options]:
    """Build with the options that a calibration was `fitted` with, or else with those of the training flags."""
    trained = trained_options(checkpoint)
    options = trained if fitted is None else fitted
    if options and _trial_logits(create, options, size) is None:
        warn(
            f"timm cannot build {settings.model} with {describe_options(options)}, so {checkpoint.path} runs "
            "without; if that shapes the logits, calibrate your own module in Python.",
            InputWarning,
        )
        trained = options = {}
    loaded = build_from_checkpoint(checkpoint, lambda n_outputs, _: create(num_classes=n_outputs, **options), settings)

    def is_changed_by(others: Options) -> bool:
        if others == options:
            return False
        own, other = (_trial_logits(create, choice, size, loaded) for choice in (options, others))
        return own is None or other is None or not torch.equal(own, other)

    if trained and is_changed_by(trained):
        warn(
            f"{checkpoint.path} was trained with {describe_options(trained)}, but runs with "
            f"{describe_options(options)}, as when the calibration was fitted. For its own logits, run "
            "`setvalued logits` and fit again.",
            InputWarning,
        )
    # Options that do not change the logits are not recorded, so that these scores match those made without them.
    if fitted is None and not is_changed_by({}):
        return loaded, {}
    return loaded, options


def _trial_logits(
    create: _Creator, options: Options, size: tuple[int, int], loaded: LoadedModule | None = None
) -> Tensor | None:
    """The logits for an image of noise, or None if these options make no classifier, or none that takes the weights."""
    try:
        module = create(num_classes=loaded.n_outputs if loaded else 2, **options).eval()
        if loaded:
            module.load_state_dict(loaded.module.state_dict())
        with torch.no_grad():
            logits = module(torch.randn(1, 3, *size, generator=torch.Generator().manual_seed(0)))
        return logits if logits.ndim == 2 else None
    except Exception:  # Each of timm's families refuses in its own way.
        return None
