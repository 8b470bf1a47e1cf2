"""The module that holds a fit: in a buffer, where PyTorch's tools look, and on the host, ready for use."""

import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from setvalued_torch._forks import held_at_forks
from setvalued_torch.errors import NotFittedError, StaleFitWarning, warn
from setvalued_torch.fitting.compiled_checks import is_compiled, owners, require_unchanged
from setvalued_torch.fitting.state import AsNumber, State, eager_number, host_tensor
from setvalued_torch.fitting.state_encoding import (
    BufferVersion,
    as_bits,
    content_of,
    document_in,
    framed,
    has_values,
)
from setvalued_torch.kernels.blocks import is_traced

STATE_VERSION = 3

_DAMAGED = (
    "The fitted state is damaged, as happens when an EMA or a weight average mixes two fits, or when a checkpoint "
    "has none. Call fit() or calibrate() on the final weights, or load a state_dict of the model that was fitted."
)
_OUTDATED = (
    "This state was saved between update() and finalize(), so it holds the fit from before those rows. Weight "
    "averaging does that to a rule that is fitted during validation. Fit again on the final weights."
)

_changing = held_at_forks(threading.RLock())


def fits_locked() -> AbstractContextManager[Any]:
    """Within this block, no other thread changes a fit. So several fits can be read, or replaced, in one step."""
    return nullcontext() if is_traced() else _changing


class StateSpec[Fitted: State](Protocol):
    """What a `StateBuffer` asks of a rule's or a scaling's spec."""

    @property
    def room(self) -> int:
        """The bytes to set aside for a fit."""

    @property
    def is_fitted(self) -> bool:
        """Whether its results depend on the state."""

    @property
    def blank(self) -> Fitted:
        """The state before any fit."""

    def check_stored(self, state: Fitted) -> None:
        """Raise ValueError if the state does not suit the spec."""

    def ready(self, state: Fitted, as_number: AsNumber) -> Any:
        """What a call needs, or None before the fit."""


class Snapshot[Fitted: State](NamedTuple):
    """One fit, whole. It is never changed, only replaced."""

    content: bytes
    state: Fitted
    eager: Any
    traced: Any
    """What a call needs: with Python's numbers, and with tensors for a traced graph."""
    fault: str | None = None


class _Pinned(threading.local):
    read: tuple[object, Any] = (None, None)
    """The buffer that this thread's running call has read, and the snapshot that it found."""


_pinned = _Pinned()


class _Pin:
    def __init__(self, buffer: object, snapshot: Snapshot[Any]) -> None:
        self._read = buffer, snapshot

    def __enter__(self) -> None:
        self._outer, _pinned.read = _pinned.read, self._read

    def __exit__(self, *_: object) -> None:
        if _pinned.read is self._read:  # or the call has replaced the fit itself, and no older one may come back
            _pinned.read = self._outer


class StateBuffer[Fitted: State](nn.Module):
    """Holds one fit as a buffer of bits, and keeps a `Snapshot` of it on the host in step with that buffer.

    `settings` must be equal for a saved state to mean the same here, and `defaults` stand in for those it lacks.
    `unfitted` is what to tell a user who asks for a result before the fit.
    """

    _snapshot: Snapshot[Fitted]
    _buffer_version: BufferVersion | None
    _counter: Tensor | None = None
    is_captured = False
    """Whether a CUDA graph has these numbers built in."""
    bits: Tensor
    seen: Tensor
    """What a compiled graph checks the bits against; see `compiled_checks.py`."""
    draws: Tensor
    """How many rows have drawn noise. It moves at every call, and joins the bits when they are saved."""

    def __init__(
        self, spec: StateSpec[Fitted], state: Fitted, settings: dict[str, Any], defaults: dict[str, Any], unfitted: str
    ) -> None:
        super().__init__()
        self._spec, self._settings, self._defaults, self._unfitted = spec, settings, defaults, unfitted
        self.register_buffer("bits", None)
        self.install(self._snapshot_of(state), torch.get_default_device())

    @property
    def snapshot(self) -> Snapshot[Fitted]:
        """The last fit that could be read, or the blank state. Within `pinned`, the one that was pinned."""
        return self._snapshot if is_traced() else self._followed(use_pin=True)

    @property
    def state(self) -> Fitted:
        return self.snapshot.state

    def read(self) -> Snapshot[Fitted]:
        """The snapshot to answer with. Raises unless it holds a sound fit."""
        snapshot = self.snapshot
        if is_compiled() and self._spec.is_fitted:
            require_unchanged(self.bits, self.seen)
        if snapshot.fault is not None or snapshot.traced is None:
            raise NotFittedError(snapshot.fault or self._unfitted)
        return snapshot

    def ready(self) -> Any:
        """What a call needs of the fit."""
        if is_traced():
            return self.read().traced
        _, _, eager, _, fault = self._followed(use_pin=True)  # `read` would add a tenth to a call on one row
        return eager if fault is None and eager is not None else self.read().eager

    def pinned(self, snapshot: Snapshot[Fitted]) -> AbstractContextManager[None]:
        """Within this block, this thread reads `snapshot`, even if another thread replaces the fit."""
        return nullcontext() if is_traced() else _Pin(self, snapshot)

    def is_pinned(self) -> bool:
        return _pinned.read[0] is self

    def store(self, state: Fitted) -> None:
        self.install(self._snapshot_of(state))

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.store(self._spec.blank.with_json(saved))

    @contextmanager
    def changing(self) -> Iterator[Fitted]:
        """The newest state, which no other thread replaces until the block ends."""
        with _changing:
            yield self._current().state

    def amend(self, **changes: Any) -> None:
        """Change some fields of the state. A damaged state stays as it is."""
        with _changing:
            snapshot = self._current()
            changes = self._live_draws() | changes
            if snapshot.fault is None and any(getattr(snapshot.state, name) != changes[name] for name in changes):
                self.store(replace(snapshot.state, **changes))

    def for_saving(self) -> Snapshot[Fitted]:
        """The fit as it is now, with the count of draws. This waits for the device."""
        with _changing:
            self._current(look_again=True)
            self.amend()
            return self._snapshot

    def load(self, content: bytes, device: torch.device | None = None) -> None:
        self.install(self.parsed(content), device)

    def train(self, mode: bool = True) -> Self:
        self._current(look_again=True)  # on an accelerator, a write through .data shows in no other way
        return super().train(mode)

    def named_modules(self, *arguments: Any, **named: Any) -> Iterator[tuple[str, nn.Module]]:
        self._current()  # an exporter calls this before it swaps the buffers for ones without values
        return super().named_modules(*arguments, **named)

    def is_in_step(self) -> bool:
        """Whether the numbers on the host are those of the buffer. This waits for the device."""
        with _changing:
            return content_of(self.bits) == self._snapshot.content

    def _current(self, look_again: bool = False) -> Snapshot[Fitted]:
        return self._snapshot if is_traced() else self._followed(look_again)

    def _followed(self, look_again: bool = False, use_pin: bool = False) -> Snapshot[Fitted]:
        """The snapshot, read anew if something has written to the buffers, as an EMA or a broadcast does."""
        if use_pin and (pinned := _pinned.read)[0] is self:
            return pinned[1]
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
                snapshot = self.parsed(content)._replace(content=content)
            except ValueError as error:
                snapshot = self._snapshot._replace(content=content, fault=str(error))
            self._adopt(snapshot, bits)
            _warn_if_outdated(snapshot)
        self._buffer_version = BufferVersion(bits, len(content))

    def _snapshot_of(self, state: Fitted) -> Snapshot[Fitted]:
        self._spec.check_stored(state)
        content = framed({"version": STATE_VERSION, "settings": self._settings, "state": state.to_json()})
        return Snapshot(content, state, *(self._spec.ready(state, each) for each in (eager_number, host_tensor)))

    def parsed(self, content: bytes) -> Snapshot[Fitted]:
        if (document := document_in(content)) is None:  # no error yet, so that training can resume and fit again
            return self._snapshot._replace(content=content, fault=_DAMAGED if self._spec.is_fitted else None)
        if document["version"] > STATE_VERSION:
            raise ValueError(f"The state has format version {document['version']}; upgrade setvalued_torch.")
        saved = self._defaults | document["settings"]
        if differing := {name: saved.get(name) for name, own in self._settings.items() if saved.get(name) != own}:
            raise ValueError(
                f"The state was saved with {differing}, which {self._settings['name']} here does not have; "
                "build it with the same arguments."
            )
        return self._snapshot_of(self._spec.blank.with_json(document["state"]))

    def install(self, snapshot: Snapshot[Fitted], device: torch.device | None = None) -> None:
        """Put the fit in a new tensor, so that a state_dict taken earlier keeps its fit."""
        with torch.inference_mode(False):
            bits = as_bits(snapshot.content, self._spec.room).to(device or self._device_for_values())
        with _changing:
            self._buffers["bits"] = bits
            self._adopt(snapshot, bits)
            self._buffer_version = BufferVersion(bits, len(snapshot.content)) if has_values(bits) else None

    def _adopt(self, snapshot: Snapshot[Fitted], bits: Tensor) -> None:
        is_outdated = self.is_captured and snapshot.state.threshold != self._snapshot.state.threshold
        self._snapshot = snapshot
        if self.is_pinned():  # a hook or a subclass's forward may fit, load or track, and expects the change
            _pinned.read = None, None
        with torch.inference_mode(False):
            self.seen = torch.tensor([zlib.crc32(snapshot.content), len(snapshot.content), -1, id(self)], device="cpu")
        owners[id(self)] = self
        if snapshot.state.draws is not None:
            self._count_from(snapshot.state.draws, bits.device)
        if is_outdated:
            self.is_captured = False
            warn(
                "A CUDA graph was captured with the previous threshold, and its replays keep that. Capture it again.",
                StaleFitWarning,
            )

    def _count_from(self, draws: int, device: torch.device) -> None:
        with torch.inference_mode(False):
            old, new = self._buffers.get("draws"), torch.tensor(draws, device=device)
            # Written in place if possible, since a captured CUDA graph holds its address.
            if old is not None and (old.device, old.dtype) == (new.device, new.dtype) and not old.is_inference():
                new = old.copy_(new)
        self._buffers["draws"] = self._counter = new
        self._non_persistent_buffers_set.add("draws")

    def _live_draws(self) -> dict[str, Any]:
        return {"draws": int(self.draws)} if self._snapshot.state.draws is not None and has_values(self.draws) else {}

    def _device_for_values(self) -> torch.device:
        return self.bits.device if has_values(self.bits) else torch.device("cpu")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.for_saving()
        super()._apply(fn, recurse)
        if has_values(self.bits):  # to_empty() and type() would lose the fit
            self.install(self._snapshot, self.bits.device)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if not is_traced() and has_values(self.bits):
            self.for_saving()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *reports: Any
    ) -> None:
        _, missing, unexpected, errors = reports
        unexpected += [key for key in state_dict if key.startswith(prefix) and key != prefix + "bits"]
        if prefix + "bits" not in state_dict:
            missing.append(prefix + "bits")
        load_together({prefix + "bits": self}, state_dict, metadata, errors)


def load_together(
    buffers: dict[str, StateBuffer[Any]], state_dict: dict[str, Any], metadata: dict[str, Any], errors: list[str]
) -> None:
    """Load the fits under these keys in one step, or none if one is refused. A second try then finds nothing to do."""
    saved = {key: state_dict[key] for key in buffers if key in state_dict and not state_dict[key].is_meta}
    state_dict.update({key: bits.to("meta") for key, bits in saved.items()})
    try:
        snapshots = {key: buffers[key].parsed(content_of(bits)) for key, bits in saved.items()}
    except ValueError as error:
        errors.append(str(error))
        return
    with _changing:
        for key, snapshot in snapshots.items():
            buffers[key].install(snapshot, saved[key].device if metadata.get("assign_to_params_buffers") else None)
    for snapshot in snapshots.values():
        _warn_if_outdated(snapshot)


def _warn_if_outdated(snapshot: Snapshot[Any]) -> None:
    if snapshot.state.is_refitting and snapshot.fault is None:
        warn(_OUTDATED, StaleFitWarning)
