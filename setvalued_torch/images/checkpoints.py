"""Read a user's checkpoint, without running any code in it, and load it strictly."""

import argparse
import pickle
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from setvalued_torch.checks.extras import require_extra

_STATE_KEYS = ("state_dict", "model_state_dict", "model", "net")
# What DataParallel, torch.compile and Lightning modules put before every name.
_WRAPPER_PREFIX = re.compile(r"^((module|_orig_mod|model|net)\.)+")


def read_checkpoint(path: Path) -> dict[str, Tensor]:
    """The tensors of a `state_dict`, saved bare or inside a training script's dictionary."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}.")
    if path.suffix == ".safetensors":
        require_extra("safetensors", "Reading a .safetensors file")
    remedy = "save one with torch.save(network.state_dict(), path)"
    try:
        content = _load(path)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} is not a checkpoint of plain tensors, and other objects are not unpickled; {remedy}."
        ) from error
    except Exception as error:  # A damaged file can make the unpickler raise nearly anything.
        raise ValueError(f"{path} is damaged or is not a checkpoint; fetch it again, or {remedy}.") from error

    if isinstance(content, Mapping):
        for state in (*(content.get(key) for key in _STATE_KEYS), content):
            if isinstance(state, Mapping) and state and all(isinstance(v, Tensor) for v in state.values()):
                return {_WRAPPER_PREFIX.sub("", str(name)): tensor for name, tensor in state.items()}
    raise ValueError(f"{path} holds no state_dict; {remedy}.")


def build_from_state(
    build: Callable[[int], nn.Module], state: Mapping[str, Tensor], mismatch: str
) -> tuple[nn.Module, int]:
    """Build a network with as many outputs as `state` has, and load every one of its tensors."""
    module = build(1000)
    head = next(reversed(module.state_dict()))
    n_outputs = len(state[head]) if head in state else 1000
    if n_outputs != 1000:
        module = build(n_outputs)

    expected = module.state_dict()
    # Checkpoints from before PyTorch 0.4.1 lack BatchNorm's counter, which inference does not use.
    state = {name: value for name, value in expected.items() if name.endswith("num_batches_tracked")} | {**state}
    faults = [f"it lacks {name}" for name in expected if name not in state]
    faults += [f"it has an extra {name}" for name in state if name not in expected]
    faults += [
        f"its {name} has shape {tuple(state[name].shape)}, not {tuple(value.shape)}"
        for name, value in expected.items()
        if name in state and state[name].shape != value.shape
    ]
    if faults:
        raise ValueError(
            f"{mismatch}: {faults[0]} ({len(faults)} such differences); name its architecture with --model."
        )
    module.load_state_dict(state)
    return module, n_outputs


def _load(path: Path) -> object:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    # torchvision's and timm's training scripts save their flags, which are plain data, beside the weights.
    with torch.serialization.safe_globals([argparse.Namespace]):
        return torch.load(path, map_location="cpu", weights_only=True)
