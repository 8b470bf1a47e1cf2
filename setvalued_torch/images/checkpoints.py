"""Read a user's checkpoint without running any code in it, find the network in it, and load every tensor."""

import argparse
import pickle
import re
import sys
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from setvalued_torch.errors import require_extra
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.inputs.limits import check_archive

_MAX_DEPTH = 4
# What torch.compile, and DataParallel around the convolutions alone, put in the middle of a name.
_INNER_WRAPPERS = re.compile(r"(?<![^.])_orig_mod\.|(?<=features\.)module\.")
# Classes of the hyperparameters and metrics that training scripts store beside the weights. `_Stub` replaces them.
_STUBBED_CLASSES = re.compile(
    r"(pathlib\.(_local\.)?\w*Path|datetime\.\w+|typing\.Any|builtins\.(dict|list|int|float|str)|functools\.partial"
    r"|(numpy|omegaconf|torch\.nn\.modules|torch\.optim|lightning|lightning_fabric|pytorch_lightning)\..+)"
)
_DICT_CLASSES = ("collections.defaultdict", ".AttributeDict")

State = Mapping[str, Tensor]
Builder = Callable[[int, State], nn.Module]
"""Makes a new network, given its number of outputs and the tensors that will be loaded into it."""

# A network built with this many outputs shows which layer is its last, since no other is likely to have that size.
_TRIAL_OUTPUTS = 1003
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|averaged?|avg)(?![a-z])|modelema|emamodel", re.IGNORECASE)
_USUAL_KEY = re.compile(r"((state_dict|model_state_dict|model|net|module)\.)*")
_TRAINING_ONLY = re.compile(r"(.*\.)?(n_averaged|initted|step)|(.*[._])?(criteri|loss|metric|class_weight).*", re.I)
# Lightning's WeightAveraging stores the averages as the state_dict, and the trained weights under this key.
_UNAVERAGED_KEY = "current_model_state."
_NAME_THE_MODEL = "name its architecture with --model."
_USE_PYTHON = "calibrate your own module in Python."


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint file holds.

    Attributes:
        states: Each dictionary of tensors in the file, by the dotted keys that lead to it.
        flags: The arguments of the training script, if it saved them.
    """

    path: Path
    states: Mapping[str, Mapping[str, Tensor]]
    flags: Mapping[str, Any] = field(default_factory=dict)


class _Stub:
    """Takes the place of an object in a pickle that is not needed, so that none of its code runs."""

    def __init__(self, *_: object) -> None: ...

    def __setstate__(self, _: object) -> None: ...


def _empty_dict(*_: object) -> dict[object, object]:
    return {}


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a `state_dict` that was saved by itself, or anywhere inside a training script's dictionary."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}.")
    if path.suffix == ".safetensors":
        require_extra("safetensors", "Reading a .safetensors file")
    check_archive(path)
    remedy = "save one with torch.save(network.state_dict(), path)"
    refusal = f"{path} is not a checkpoint of plain tensors, and other objects are not unpickled; {remedy}."
    try:
        content = _read_safely(path)
    except pickle.UnpicklingError as error:
        raise ValueError(refusal) from error
    except Exception as error:  # A damaged file can make the unpickler raise nearly anything.
        raise ValueError(f"{path} is damaged or is not a checkpoint; fetch it again, or {remedy}.") from error
    if isinstance(content, _Stub):
        raise ValueError(refusal)
    if not isinstance(content, Mapping) or not (states := _states_in(content)):
        raise ValueError(f"{path} holds no state_dict; {remedy}.")
    flags = content.get("args")
    return Checkpoint(path, states, vars(flags) if isinstance(flags, argparse.Namespace) else {})


def _states_in(content: Mapping[Any, Any]) -> dict[str, dict[str, Tensor]]:
    states, level, seen = {}, {"": content}, set()
    for _ in range(_MAX_DEPTH):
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


def _read_safely(path: Path) -> object:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    # torchvision's and timm's training scripts save their flags, which are plain data, beside the weights.
    allowed: list[Any] = [argparse.Namespace]
    for name in torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipfile.is_zipfile(path) else ():
        if name.endswith(_DICT_CLASSES):
            allowed.append((_empty_dict, name))
        elif _STUBBED_CLASSES.fullmatch(name):
            allowed.append((_Stub, name))
    with torch.serialization.safe_globals(allowed):
        return torch.load(path, map_location="cpu", weights_only=True)


class LoadedModule(NamedTuple):
    """A module with a checkpoint's weights. `notes` tell the user about choices that were made for them."""

    module: nn.Module
    n_outputs: int
    notes: list[str]


@dataclass(frozen=True)
class _Candidate:
    """The tensors under one prefix in a checkpoint, whose names look like those of the network.

    `leftovers` are the tensors in the same dictionary that belong to no candidate.
    """

    key: str
    state: State
    leftovers: State
    is_averaged: bool

    def __str__(self) -> str:
        return self.key.rstrip(".") or "."


def build_from_checkpoint(checkpoint: Checkpoint, build: Builder, settings: NetworkSettings) -> LoadedModule:
    """Build a network with as many outputs as the checkpoint has, and load it strictly."""
    layout = {name: value.shape for name, value in build(_TRIAL_OUTPUTS, {}).state_dict().items()}
    head = next(name for name in reversed(layout) if _TRIAL_OUTPUTS in layout[name]).rpartition(".")[0]
    wanted, notes = _allowed_candidates(_find_candidates(checkpoint, layout), checkpoint, settings)

    fitting, faults = [], []
    for candidate in wanted:
        try:
            fitting.append((candidate, _load_candidate(candidate, build, head)))
        except ValueError as fault:
            faults.append(str(fault))
    if not fitting:
        cause = faults[0] if faults else f"it lacks {next(iter(layout))}, or most of what follows; {_NAME_THE_MODEL}"
        trained = checkpoint.flags.get("model")
        hint = f" Its training flags name {trained}." if isinstance(trained, str) else ""
        raise ValueError(f"{checkpoint.path} does not fit {settings.model}: {cause}{hint}")

    (candidate, loaded), *others = sorted(fitting, key=lambda pair: not _USUAL_KEY.fullmatch(pair[0].key))
    if rivals := ", ".join(str(other) for other, _ in others if not _are_equal(candidate.state, other.state)):
        if not _USUAL_KEY.fullmatch(candidate.key):
            raise ValueError(f"{checkpoint.path} holds {candidate} and {rivals}; choose one with --checkpoint-key.")
        notes.append(f"took the network under {candidate}, not under {rivals}; --checkpoint-key chooses.")
    return loaded._replace(notes=notes + loaded.notes)


def _find_candidates(checkpoint: Checkpoint, layout: Collection[str]) -> list[_Candidate]:
    candidates, first = [], next(iter(layout))
    for place, tensors in checkpoint.states.items():
        starts = [name.removesuffix(first) for name in tensors if f".{name}".endswith(f".{first}")]
        # A ResNet begins with conv1.weight, but so does each of its blocks.
        prefixes = [prefix for prefix in starts if sum(prefix + name in tensors for name in layout) > len(layout) / 4]
        parts: dict[str | None, dict[str, Tensor]] = {prefix: {} for prefix in (*prefixes, None)}
        for name, tensor in tensors.items():
            owner = max((prefix for prefix in prefixes if name.startswith(prefix)), key=len, default=None)
            if not _TRAINING_ONLY.fullmatch(inner := name.removeprefix(owner or "")):
                parts[owner][inner] = tensor
        averaged = place == "state_dict." and _UNAVERAGED_KEY in checkpoint.states
        candidates += [
            _Candidate(place + prefix, parts[prefix], parts[None], averaged or bool(_AVERAGED.search(place + prefix)))
            for prefix in prefixes
        ]
    return candidates


def _allowed_candidates(
    candidates: list[_Candidate], checkpoint: Checkpoint, settings: NetworkSettings
) -> tuple[list[_Candidate], list[str]]:
    """The candidates that the settings allow, and a note if a choice was made for the user."""
    if candidates and settings.checkpoint_key is not None:
        key = f".{settings.checkpoint_key.strip('.')}."
        named = [candidate for candidate in candidates if str(candidate) == settings.checkpoint_key]
        named = named or [candidate for candidate in candidates if key in f".{candidate.key}"]
        if not named:
            choices = ", ".join(map(str, candidates))
            raise ValueError(f"{checkpoint.path} has no network under {settings.checkpoint_key}, only under {choices}.")
        candidates = named
    plain = [candidate for candidate in candidates if not candidate.is_averaged]
    averaged = [candidate for candidate in candidates if candidate.is_averaged]
    if candidates and settings.ema is not None:
        if not (averaged if settings.ema else plain):
            held, flag = ("no", "--ema") if settings.ema else ("only", "--no-ema")
            raise ValueError(f"{checkpoint.path} has {held} averaged (EMA) weights; leave out {flag}.")
        return averaged if settings.ema else plain, []
    if not (plain and averaged):
        return candidates, []
    if _UNAVERAGED_KEY in checkpoint.states:
        return averaged, ["took the averaged (EMA) weights; --no-ema takes those of the last step."]
    return plain, [f"took the weights of the last step; --ema takes the averaged ones, under {averaged[0]}."]


def _load_candidate(candidate: _Candidate, build: Builder, head: str) -> LoadedModule:
    state, leftovers, notes = dict(candidate.state), dict(candidate.leftovers), []
    if f"{head}.weight" not in state and (layer := _moved_head(state, leftovers, head)):
        for part in ("weight", "bias"):
            if (tensor := state.pop(f"{layer}.{part}", leftovers.pop(f"{layer}.{part}", None))) is not None:
                state[f"{head}.{part}"] = tensor
        notes.append(f"took {layer} for the last layer, with nothing but dropout before it.")
    weight = state.get(f"{head}.weight")
    n_outputs = len(weight) if weight is not None and weight.ndim > 1 and len(weight) else _TRIAL_OUTPUTS
    if later := [name for name, tensor in leftovers.items() if tensor.shape[1:] == (n_outputs,)]:
        raise ValueError(f"its layer {later[0]} comes after the network's last; {_USE_PYTHON}")

    module = build(n_outputs, state)
    expected = module.state_dict()
    # Checkpoints from before PyTorch 0.4.1 lack BatchNorm's counter, which inference does not use.
    state = {name: value for name, value in expected.items() if name.endswith("num_batches_tracked")} | state
    _require_match(state, expected, head)
    module.load_state_dict(state)
    if leftovers:
        notes.append(
            f"left out {next(iter(leftovers))} and {len(leftovers) - 1} more; if they shape the logits, {_USE_PYTHON}"
        )
    return LoadedModule(module, n_outputs, notes)


def _moved_head(state: State, leftovers: State, head: str) -> str | None:
    """The name of the linear layer that serves as the network's last, if exactly one can.

    Fine-tuning code often wraps the last layer in a `Sequential` with dropout, or keeps it outside the backbone.
    """
    own = {name: tensor for name, tensor in state.items() if name.startswith(f"{head}.")}
    weights = [name for name in own or leftovers if name.endswith(".weight")]
    return (
        weights[0].removesuffix(".weight") if len(weights) == 1 and {**leftovers, **own}[weights[0]].ndim == 2 else None
    )


def _require_match(state: State, expected: State, head: str) -> None:
    faults = {name: f"it lacks {name}" for name in expected if name not in state}
    faults |= {name: f"it has an extra {name}" for name in state if name not in expected}
    faults |= {
        name: f"its {name} has shape {tuple(state[name].shape)}, not {tuple(value.shape)}"
        for name, value in expected.items()
        if name in state and state[name].shape != value.shape
    }
    if not faults:
        return
    remedy = _NAME_THE_MODEL
    if all(re.search("pos_embed|relative_pos|attention_bias", name) for name in faults):
        remedy = "give the --image-size that it was trained at."
    elif f"{head}.weight" not in state and all(name.startswith(f"{head}.") for name in faults):
        remedy = f"its head is not the one layer that --model ends in, so {_USE_PYTHON}"
    raise ValueError(f"{next(iter(faults.values()))} ({len(faults)} such differences); {remedy}")


def _are_equal(one: State, other: State) -> bool:
    return one.keys() == other.keys() and all(torch.equal(tensor, other[name]) for name, tensor in one.items())


@contextmanager
def explaining_failed_download(what: str, source: str) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # torch.hub prints its progress to stdout, where our results go.
            yield
    except Exception as error:  # Each hub client has its own family of errors.
        raise OSError(
            f"could not download the weights of {what} ({error}). Fetch {source} some other way, "
            "and pass the file with --weights FILE."
        ) from error
