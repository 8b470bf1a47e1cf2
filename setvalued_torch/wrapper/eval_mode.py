"""Put a network in eval mode for a call, from any number of threads, and give each submodule its mode back.

A graph that was traced or exported in train mode ignores `train(False)`, so such a network gets a warning.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import fx, nn
from torch.nn.parallel import DistributedDataParallel

from setvalued_torch.errors import GuaranteeWarning, warn

Modes = dict[nn.Module, bool]
_CHECKED_GRAPHS: weakref.WeakSet[nn.Module] = weakref.WeakSet()


@contextmanager
def evaluating(network: nn.Module) -> Iterator[nn.Module]:
    """Yield the module to call, with the network in eval mode and gradients off."""
    if torch.compiler.is_dynamo_compiling():  # a graph cannot take a lock, and keeps the mode it is traced in
        modes = {module: _mode_of(module) for module in network.modules()}
        if any(modes.values()):
            _call_train(network, False)
        try:
            with _without_gradients():
                yield _without_ddp(network)
        finally:
            _restore(network, modes)
        return

    warn_if_captured_in_training(network)
    modes = _CALLS.begin(network)
    try:
        with _without_gradients():
            yield _without_ddp(network)
        was_disturbed = [module for module, mode in modes.items() if not mode and getattr(module, "training", False)]
    finally:
        _CALLS.end(modes)
        torch.clear_autocast_cache()  # training must not reuse weights that were cast without gradients
    if was_disturbed:
        warn(
            "The network was put in train mode during a call, so these sets may not be those of eval mode. "
            "If another thread trains it, serve a copy.deepcopy of it.",
            GuaranteeWarning,
        )


def set_mode(network: nn.Module, mode: bool) -> None:
    """`network.train(mode)`, put off until the calls that are running on it have ended."""
    _CALLS.set_mode(network, mode)


class _RunningCalls:
    """Keeps a module in eval mode while any call uses it, and restores its mode when the last such call ends."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._running: dict[int, Modes] = {}
        self._modes_to_restore: Modes = {}
        self._switched: dict[nn.Module, set[nn.Module]] = {}
        self._is_switching = False  # our train() calls reach set_mode if the network holds a classifier

    def begin(self, network: nn.Module) -> Modes:
        """Switch the network to eval mode, and return the modes that the call runs in.

        A network that is in eval mode already is recorded too, since another call may have switched it and end first.
        """
        with self.lock:
            modes = _modes_of(network)
            if any(modes.values()):
                self._modes_to_restore = modes | self._modes_to_restore
                self._switched[network] = set(modes)
                try:
                    with self._switching():
                        _call_train(network, False)
                except BaseException:
                    self._restore_idle()
                    raise
                modes = _modes_of(network)
            self._running[id(modes)] = modes
            return modes

    def end(self, modes: Modes) -> None:
        with self.lock:
            del self._running[id(modes)]
            if self._switched:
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
        with self._switching():
            for network in free:
                del self._switched[network]
                _restore(network, self._modes_to_restore)
        waiting: set[nn.Module] = set().union(*self._switched.values())
        self._modes_to_restore = {module: mode for module, mode in self._modes_to_restore.items() if module in waiting}

    @contextmanager
    def _switching(self) -> Iterator[None]:
        before, self._is_switching = self._is_switching, True
        try:
            yield
        finally:
            self._is_switching = before


_CALLS = _RunningCalls()
if hasattr(os, "register_at_fork"):  # a child forked while another thread holds the lock could never take it
    _lock = _CALLS.lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _without_gradients() -> AbstractContextManager[Any]:
    """`no_grad`, except during export, which would record the change of grad mode as an operation in the graph."""
    return nullcontext() if torch.compiler.is_exporting() else torch.no_grad()


def _mode_of(module: nn.Module) -> bool:
    return getattr(module, "training", False)  # frozen TorchScript has no mode


def _modes_of(network: nn.Module) -> Modes:
    """Each submodule's mode. This runs in every call, so it avoids `modules()`, which is several times as slow."""
    modes: Modes = {}
    found: list[nn.Module | None] = [network]
    for module in found:
        if module is not None and module not in modes:
            modes[module] = getattr(module, "training", False)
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
            if module in modes and _mode_of(module) != modes[module]:
                _call_train(module, modes[module])


def _without_ddp(network: nn.Module) -> nn.Module:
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
            f"The network was traced or exported in train mode, and its graph always runs {operation} as in "
            "training, so these are not the sets of eval mode. Call .eval() on the original, and capture it again.",
            GuaranteeWarning,
        )


def _training_operations(module: nn.Module) -> Iterator[str]:
    if isinstance(module, torch.jit.ScriptModule):
        graph = getattr(module, "inlined_graph", None) if hasattr(module, "forward") else None
        for node in graph.nodes() if graph else ():
            arguments = [value.toIValue() if _is_constant(value) else value for value in node.inputs()]
            if _is_training(name := node.kind().removeprefix("aten::"), arguments):
                yield name
        return
    if isinstance(module, fx.GraphModule):
        for node in module.graph.nodes:
            namespace, _, name = str(node.target).rpartition(".")[0].partition(".")
            if namespace == "aten" and _is_training(name, list(node.args)):
                yield name
    for child in module.children():
        yield from _training_operations(child)


def _is_constant(value: torch.Value) -> bool:
    return value.node().kind() == "prim::Constant"


def _is_training(name: str, arguments: list[object]) -> bool:
    if "dropout" in name and len(arguments) == 3:
        _, chance, trains = arguments
        return trains is True and chance != 0
    if name in ("batch_norm", "_native_batch_norm_legit_functional"):
        running_mean, trains = arguments[3], arguments[5]
        return trains is True and running_mean is not None  # without statistics, eval mode uses the batch's too
    return False
