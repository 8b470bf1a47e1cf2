"""Read the tensors in a user's checkpoint, without running any code in it."""

import argparse
import pickle
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from setvalued_torch.errors import require_extra
from setvalued_torch.inputs.limits import check_archive

_DEEPEST = 4
# What torch.compile, and DataParallel around the convolutions alone, put in the middle of a name.
_INNER_WRAPPERS = re.compile(r"(?<![^.])_orig_mod\.|(?<=features\.)module\.")
# Hyperparameters and scores that training scripts store beside the weights. Inert stand-ins take their place.
_BYSTANDERS = re.compile(
    r"(pathlib\.(_local\.)?\w*Path|datetime\.\w+|typing\.Any|builtins\.(dict|list|int|float|str)|functools\.partial"
    r"|(numpy|omegaconf|torch\.nn\.modules|torch\.optim|lightning|lightning_fabric|pytorch_lightning)\..+)"
)
_DICTIONARIES = ("collections.defaultdict", ".AttributeDict")


@dataclass(frozen=True)
class Checkpoint:
    """`states` has each dictionary of tensors under its key in the file. `flags` are the training script's."""

    path: Path
    states: Mapping[str, Mapping[str, Tensor]]
    flags: Mapping[str, Any] = field(default_factory=dict)


class _StandIn:
    def __init__(self, *_: object) -> None: ...

    def __setstate__(self, _: object) -> None: ...


def _dictionary(*_: object) -> dict[object, object]:
    return {}


def read_checkpoint(path: Path) -> Checkpoint:
    """A `state_dict`, saved bare or anywhere inside a training script's dictionary."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}.")
    if path.suffix == ".safetensors":
        require_extra("safetensors", "Reading a .safetensors file")
    check_archive(path)
    remedy = "save one with torch.save(network.state_dict(), path)"
    refusal = f"{path} is not a checkpoint of plain tensors, and other objects are not unpickled; {remedy}."
    try:
        content = _load(path)
    except pickle.UnpicklingError as error:
        raise ValueError(refusal) from error
    except Exception as error:  # A damaged file can make the unpickler raise nearly anything.
        raise ValueError(f"{path} is damaged or is not a checkpoint; fetch it again, or {remedy}.") from error
    if isinstance(content, _StandIn):
        raise ValueError(refusal)
    if not isinstance(content, Mapping) or not (states := _states_in(content)):
        raise ValueError(f"{path} holds no state_dict; {remedy}.")
    flags = content.get("args")
    return Checkpoint(path, states, vars(flags) if isinstance(flags, argparse.Namespace) else {})


def _states_in(content: Mapping[Any, Any]) -> dict[str, dict[str, Tensor]]:
    states, level, seen = {}, {"": content}, set()
    for _ in range(_DEEPEST):
        deeper: dict[str, Mapping[Any, Any]] = {}
        for place, mapping in level.items():
            if id(mapping) in seen:  # A pickle can hold one dictionary many times over, or inside itself.
                continue
            seen.add(id(mapping))
            items = [(name, value) for name, value in mapping.items() if isinstance(name, str)]
            if state := {_INNER_WRAPPERS.sub("", name): value for name, value in items if isinstance(value, Tensor)}:
                states[place] = state
            deeper |= {f"{place}{name}.": value for name, value in items if isinstance(value, Mapping)}
        level = deeper
    return states


def _load(path: Path) -> object:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    # torchvision's and timm's training scripts save their flags, which are plain data, beside the weights.
    allowed: list[Any] = [argparse.Namespace]
    for name in torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipfile.is_zipfile(path) else ():
        if name.endswith(_DICTIONARIES):
            allowed.append((_dictionary, name))
        elif _BYSTANDERS.fullmatch(name):
            allowed.append((_StandIn, name))
    with torch.serialization.safe_globals(allowed):
        return torch.load(path, map_location="cpu", weights_only=True)
