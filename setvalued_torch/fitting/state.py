"""Fitted numbers. A buffer holds them, where PyTorch's tools look, and the host keeps them ready for use."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from setvalued_torch.errors import NotFittedError, StaleFitWarning, warn
from setvalued_torch.fitting.compiled_checks import is_compiled, owners, require_unchanged
from setvalued_torch.fitting.state_encoding import (
    BufferVersion,
    as_bits,
    checksum,
    content_of,
    document_in,
    framed,
    has_values,
)
from setvalued_torch.kernels.blocks import is_traced

STATE_VERSION = 2
State = dict[str, Any]
"""JSON values by name."""

_DAMAGED = (
    "The fitted state is damaged, as happens when an EMA or a weight average mixes two fits, or when a checkpoint "
    "has none. Call fit() or calibrate() on the final weights, or load a state_dict of the model that was fitted."
)
_OUTDATED = (
    "This state was saved between update() and finalize(), so it holds the fit from before those rows. Weight "
    "averaging does that to a rule that is fitted during validation. Fit again on the final weights."
)

_changing = threading.RLock()
if hasattr(os, "register_at_fork"):  # so that no child is born with it held
    os.register_at_fork(before=_changing.acquire, after_in_parent=_changing.release, after_in_child=_changing.release)


def host_tensor(value: float | list[float]) -> Tensor:
    """A fitted value for traced graphs. They read a tensor as an input, so a refit does not recompile."""
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=torch.float64, device="cpu")


def eager_number(value: float | list[float]) -> float | Tensor:
    return host_tensor(value) if isinstance(value, list) else float(value)


class Stored(Protocol):
    """What `FittedState` asks of a method."""

    @property
    def room(self) -> int: ...
    @property
    def is_fitted(self) -> bool:
        """Whether its results depend on the state."""

    def ready(self, state: State, as_number: Callable[[Any], Any]) -> Any:
        """What a call needs, with each fitted value through `as_number`. Raises ValueError if the state is unfit."""


class _Snapshot(NamedTuple):
    content: bytes
    state: State
    eager: Any
    traced: Any
    fault: str | None = None


class FittedState(nn.Module):
    """`settings` must be equal for a saved state to mean the same here. `defaults` stand in for those it lacks."""

    _snapshot: _Snapshot
    _buffer_version: BufferVersion | None
    _counter: Tensor | None = None
    is_captured = False
    """Whether a CUDA graph has these numbers built in."""
    bits: Tensor
    draws: Tensor
    """How many rows have drawn noise. It moves at every call, and joins the bits when they are saved."""

    def __init__(self, spec: Stored, state: State, settings: State, defaults: State) -> None:
        super().__init__()
        self._spec, self._settings, self._defaults = spec, settings, defaults
        self.register_buffer("bits", None)
        self._install(self._snapshot_of(state), torch.get_default_device())

    def ready(self) -> Any:
        if is_traced():
            if is_compiled() and self._spec.is_fitted:
                require_unchanged(self.bits, self.seen)
            fault, ready = self._snapshot.fault, self._snapshot.traced
        else:
            _, _, ready, _, fault = self._followed()
        if fault is not None:
            raise NotFittedError(fault)
        return ready

    def plain(self) -> Any:
        """What `ready` last gave, with Python's numbers even in an export."""
        return self._snapshot.eager

    @property
    def state(self) -> State:
        """The last state that could be read. The same object until it changes."""
        return self._current().state

    def store(self, state: State) -> None:
        self._install(self._snapshot_of(state), self._device_for_values())

    def amend(self, **changes: Any) -> None:
        """Change some entries, or drop them with None. A damaged state stays as it is."""
        with _changing:
            snapshot = self._current()
            state = snapshot.state | self._live_draws() | changes
            state = {name: value for name, value in state.items() if value is not None}
            if snapshot.fault is None and state != snapshot.state:
                self.store(state)

    def content(self) -> bytes:
        """The state as it is now, to be saved. This waits for the device."""
        self._current(look_again=True)
        self.amend()
        return self._snapshot.content

    def load(self, content: bytes, device: torch.device | None = None) -> None:
        self._install(self._read(content), device or self._device_for_values())

    def train(self, mode: bool = True) -> Self:
        self._current(look_again=True)  # on an accelerator, a write through .data shows in no other way
        return super().train(mode)

    def named_modules(self, *arguments: Any, **named: Any) -> Iterator[tuple[str, nn.Module]]:
        self._current()  # an exporter comes by here before it swaps the buffers for ones without values
        return super().named_modules(*arguments, **named)

    def held(self) -> AbstractContextManager[Any]:
        """While it is held, no other thread changes a state."""
        return _changing

    def is_in_step(self) -> bool:
        """Whether the numbers on the host are those of the buffer. This waits for the device."""
        with _changing:
            return content_of(self.bits) == self._snapshot.content

    def _current(self, look_again: bool = False) -> _Snapshot:
        return self._snapshot if is_traced() else self._followed(look_again)

    def _followed(self, look_again: bool = False) -> _Snapshot:
        """The snapshot, once it has taken in whatever was written to the buffers."""
        bits = self._buffers["bits"]
        if bits is None or not has_values(bits):
            return self._snapshot
        if (
            self._buffer_version is None
            or not self._buffer_version.still_holds(bits)
            or (look_again and not bits.is_cpu)
        ):
            with _changing:
                self._follow(self.bits)
        if (counter := self._counter) is not None and counter is not self._buffers["draws"] and has_values(counter):
            self._count_from(int(counter), bits.device)  # from_pretrained blanks the buffers that are not saved
        return self._snapshot

    def _follow(self, bits: Tensor) -> None:
        if (content := content_of(bits)) != self._snapshot.content:
            try:
                snapshot = self._read(content)._replace(content=content)
            except ValueError as error:
                snapshot = self._snapshot._replace(content=content, fault=str(error))
            self._adopt(snapshot, bits)
            self._warn_if_outdated()
        self._buffer_version = BufferVersion(bits, len(content))

    def _snapshot_of(self, state: State) -> _Snapshot:
        content = framed({"version": STATE_VERSION, "settings": self._settings, "state": state})
        return _Snapshot(content, state, *(self._spec.ready(state, each) for each in (eager_number, host_tensor)))

    def _read(self, content: bytes) -> _Snapshot:
        if (document := document_in(content)) is None:  # not refused yet, so that training can resume and fit again
            return self._snapshot._replace(content=content, fault=_DAMAGED if self._spec.is_fitted else None)
        if document["version"] > STATE_VERSION:
            raise ValueError(f"The state has format version {document['version']}; upgrade setvalued_torch.")
        saved = self._defaults | document["settings"]
        if differing := {name: saved.get(name) for name, own in self._settings.items() if saved.get(name) != own}:
            raise ValueError(
                f"The state was saved with {differing}, which {self._settings['name']} here does not have; "
                "build it with the same arguments."
            )
        return self._snapshot_of(document["state"])

    def _install(self, snapshot: _Snapshot, device: torch.device) -> None:
        """In a new tensor, so that a state_dict taken earlier keeps its fit."""
        with torch.inference_mode(False):
            bits = as_bits(snapshot.content, self._spec.room).to(device)
        with _changing:
            self._buffers["bits"] = bits
            self._adopt(snapshot, bits)
            self._buffer_version = BufferVersion(bits, len(snapshot.content)) if has_values(bits) else None

    def _adopt(self, snapshot: _Snapshot, bits: Tensor) -> None:
        is_outdated = self.is_captured and snapshot.state.get("threshold") != self._snapshot.state.get("threshold")
        self._snapshot = snapshot
        with torch.inference_mode(False):
            self.seen = torch.tensor([checksum(snapshot.content), len(snapshot.content), -1, id(self)], device="cpu")
        owners[id(self)] = self
        if "draws" in snapshot.state:
            self._count_from(snapshot.state["draws"], bits.device)
        if is_outdated:
            self.is_captured = False
            warn(
                "A CUDA graph was captured with the previous threshold, and its replays keep that. Capture it again.",
                StaleFitWarning,
            )

    def _count_from(self, draws: int, device: torch.device) -> None:
        with torch.inference_mode(False):
            old, new = self._buffers.get("draws"), torch.tensor(draws, device=device)
            # In place where it can be, since a captured CUDA graph holds its address.
            if old is not None and (old.device, old.dtype) == (new.device, new.dtype) and not old.is_inference():
                new = old.copy_(new)
        self._buffers["draws"] = self._counter = new
        self._non_persistent_buffers_set.add("draws")

    def _live_draws(self) -> State:
        return {"draws": int(self.draws)} if "draws" in self._snapshot.state and has_values(self.draws) else {}

    def _device_for_values(self) -> torch.device:
        return self.bits.device if has_values(self.bits) else torch.device("cpu")

    def _warn_if_outdated(self) -> None:
        if self._snapshot.state.get("is_refitting") and self._snapshot.fault is None:
            warn(_OUTDATED, StaleFitWarning)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.content()
        super()._apply(fn, recurse)
        if has_values(self.bits):  # to_empty and type() would lose it
            self._install(self._snapshot, self.bits.device)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if not is_traced() and has_values(self.bits):
            self.content()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: State, *reports: Any) -> None:
        _, missing, unexpected, errors = reports
        unexpected += [key for key in state_dict if key.startswith(prefix) and key != prefix + "bits"]
        if (saved := state_dict.get(prefix + "bits")) is None:
            missing.append(prefix + "bits")
        elif not saved.is_meta:
            try:
                self.load(content_of(saved), saved.device if metadata.get("assign_to_params_buffers") else None)
            except ValueError as error:
                errors.append(str(error))
            self._warn_if_outdated()
