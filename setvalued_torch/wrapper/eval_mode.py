"""Put a network in eval mode for a call, from any number of threads, and give each submodule its mode back.

A graph that was exported in train mode ignores `train(False)`, so such a network gets a warning.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import fx, nn
from torch.nn.parallel import DistributedDataParallel

from setvalued_torch._forks import held_at_forks
from setvalued_torch.errors import GuaranteeWarning, warn

Modes = dict[nn.Module, bool]
_CHECKED_GRAPHS: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def in_eval_mode[Result](network: nn.Module, work: Callable[[], Result]) -> Result:
    """Do the work with the network in eval mode and gradients off.

    This is no context manager, since Ctrl-C can strike between one and its block, and skip the way out.
    """
    if torch.compiler.is_dynamo_compiling():  # a graph cannot take a lock, and keeps the mode it is traced in
        modes = {module: module.training for module in network.modules()}
        if any(modes.values()):
            _call_train(network, False)
        try:
            with nullcontext() if torch.compiler.is_exporting() else torch.no_grad():
                return work()
        finally:
            _restore(network, modes)

    warn_if_captured_in_training(network)
    modes = {}
    # An export would record the change of grad mode as an operation in its graph.
    stops_gradients = torch.is_grad_enabled() and not torch.compiler.is_exporting()
    try:
        _CALLS.begin(network, modes)
        if stops_gradients:
            torch.set_grad_enabled(False)
        result = work()
        was_disturbed = _any_left_eval_mode(modes)  # Ctrl-C in a loop right here could skip the `finally`
    finally:
        try:
            _leave(modes, stops_gradients)
        except (KeyboardInterrupt, SystemExit):
            _leave(modes, stops_gradients)
            raise
    if was_disturbed:
        warn(
            "The network was put in train mode during a call, so these sets may not be those of eval mode. "
            "If another thread trains it, serve a copy.deepcopy of it.",
            GuaranteeWarning,
        )
    return result


def _any_left_eval_mode(modes: Modes) -> bool:
    return any(module.training for module, mode in modes.items() if not mode)


def _leave(modes: Modes, stopped_gradients: bool) -> None:
    """Safe after any part of the way in, and after any part of itself."""
    if stopped_gradients:
        torch.set_grad_enabled(True)
    _CALLS.end(modes)
    torch.clear_autocast_cache()  # training must not reuse weights that were cast without gradients


def set_mode(network: nn.Module, mode: bool) -> None:
    """`network.train(mode)`, put off until the calls that are running on it have ended."""
    _CALLS.set_mode(network, mode)


class _RunningCalls:
    """Keeps a module in eval mode while any call uses it, and restores its mode when the last such call ends."""

    def __init__(self) -> None:
        self.lock = held_at_forks(threading.RLock())
        self._running: dict[int, Modes] = {}
        self._modes_to_restore: Modes = {}
        self._switched: dict[nn.Module, set[nn.Module]] = {}
        self._is_switching = False  # our train() calls reach set_mode if the network holds a classifier

    def begin(self, network: nn.Module, modes: Modes) -> None:
        """Switch the network to eval mode, and fill `modes` with those that the call runs in.

        A network that is in eval mode already is recorded too, since another call may have switched it and end first.
        """
        with self.lock:
            self._running[id(modes)] = modes
            modes |= _modes_of(network)
            if any(modes.values()):
                self._modes_to_restore = modes | self._modes_to_restore
                self._switched[network] = set(modes)
                self._switch(_call_train, network, False)
                modes |= _modes_of(network)

    def end(self, modes: Modes) -> None:
        with self.lock:
            self._running.pop(id(modes), None)
            if self._modes_to_restore:
                self._restore_idle()

    def set_mode(self, network: nn.Module, mode: bool) -> None:
        with self.lock:
            modules = set(network.modules())
            if self._is_switching or modules.isdisjoint(self._modules_in_use()):
                _call_train(network, mode)
            else:
                self._modes_to_restore |= dict.fromkeys(modules, mode)
                self._switched[network] = modules

    def _modules_in_use(self) -> set[nn.Module]:
        return set().union(*self._running.values())

    def _restore_idle(self) -> None:
        busy = self._modules_in_use()
        free = [network for network, modules in self._switched.items() if modules.isdisjoint(busy)]
        for network in free:
            self._switch(_restore, network, self._modes_to_restore)
            del self._switched[network]
        waiting: set[nn.Module] = set().union(*self._switched.values())
        self._modes_to_restore = {module: mode for module, mode in self._modes_to_restore.items() if module in waiting}

    def _switch(self, change: Callable[..., None], *arguments: Any) -> None:
        before = self._is_switching
        try:
            self._is_switching = True
            change(*arguments)
        finally:
            self._is_switching = before


_CALLS = _RunningCalls()


def _modes_of(network: nn.Module) -> Modes:
    """Each submodule's mode. This runs in every call, so it avoids `modules()`, which is several times as slow."""
    modes: Modes = {}
    found: list[nn.Module | None] = [network]
    for module in found:
        if module is not None and module not in modes:
            modes[module] = module.training
            found += module._modules.values()  # noqa: SLF001
    return modes


def _call_train(module: nn.Module, mode: bool) -> None:
    """Setting `training` is not enough, since modules override `train` to swap graphs or merge weights."""
    try:
        module.train(mode)
    except NotImplementedError:  # a submodule from torch.export refuses, since its graph fixes its mode
        module.training = mode
        for child in module.children():
            _call_train(child, mode)


def _restore(network: nn.Module, modes: Modes) -> None:
    """Parents go first, since `train` also sets their children. A second round repairs modules with two parents."""
    for _ in range(2):
        for module in network.modules():
            if module in modes and module.training != modes[module]:
                _call_train(module, modes[module])


def without_ddp(network: nn.Module) -> nn.Module:
    """DistributedDataParallel's forward waits for the other ranks, which may make fewer calls."""
    uncompiled = getattr(network, "_orig_mod", network)
    return uncompiled.module if isinstance(uncompiled, DistributedDataParallel) else network


def warn_if_captured_in_training(network: nn.Module) -> None:
    """Warn if a graph in the network runs dropout or batch norm in train mode. Each network is checked once."""
    if network in _CHECKED_GRAPHS:
        return
    _CHECKED_GRAPHS.add(network)
    if operation := next(_training_operations(network), None):
        warn(
            f"The network was exported in train mode, and its graph always runs {operation} as in "
            "training, so these are not the sets of eval mode. Call .eval() on the original, and capture it again.",
            GuaranteeWarning,
        )


def _training_operations(module: nn.Module) -> Iterator[str]:
    if isinstance(module, fx.GraphModule):
        for node in module.graph.nodes:
            namespace, _, name = str(node.target).rpartition(".")[0].partition(".")
            if namespace == "aten" and _is_training(name, list(node.args)):
                yield name
    for child in module.children():
        yield from _training_operations(child)


def _is_training(name: str, arguments: list[object]) -> bool:
    if "dropout" in name and len(arguments) == 3:
        _, chance, trains = arguments
        return trains is True and chance != 0
    if name in ("batch_norm", "_native_batch_norm_legit_functional"):
        running_mean, trains = arguments[3], arguments[5]
        return trains is True and running_mean is not None  # without statistics, eval mode uses the batch's too
    return False
