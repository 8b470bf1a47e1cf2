"""Run a network on several ranks during a calibration.

All ranks must use the same running statistics. If the weights are sharded, a forward pass communicates, so all ranks
must also make the same number of passes.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from setvalued_torch.errors import GuaranteeWarning, warn
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.wrapper.eval_mode import without_ddp
from setvalued_torch.wrapper.fingerprint import fingerprint_of, is_plain, is_sharded
from setvalued_torch.wrapper.network import call_network, on_device_of

_METHOD = "_call_network"


@contextmanager
def same_on_all_ranks(network: nn.Module, classifier: nn.Module, ranks: Ranks) -> Iterator[nn.Module]:
    """Yield the module to call, with the running statistics of rank 0."""
    own = _take_first_ranks_buffers(network, ranks) if ranks.is_shared else []
    try:
        yield without_ddp(network)
    finally:
        for buffer, values in own:
            buffer.data.copy_(values)
        for module in fully_sharded_in(classifier):
            module.reshard()  # FSDP2 keeps the root's weights whole until a backward pass


def _take_first_ranks_buffers(network: nn.Module, ranks: Ranks) -> list[tuple[Tensor, Tensor]]:
    """Copy rank 0's buffers over this rank's, and return the (buffer, old values) pairs to restore afterwards.

    Buffers that DistributedDataParallel broadcasts are not restored, since its own forward would overwrite them too.
    """
    kept = {
        id(buffer)
        for module in network.modules()
        if isinstance(module, DistributedDataParallel)
        and getattr(module, "forward_sync_buffers", module.broadcast_buffers)
        for name, buffer in module.module.named_buffers()
        if name not in module.parameters_to_ignore
    }
    buffers = {
        name: buffer
        for name, buffer in network.named_buffers()
        if is_plain(buffer) and (id(buffer) in kept or name.endswith(("running_mean", "running_var")))
    }
    weights = (fingerprint_of(network) or {}).get("parameters")
    everyone = ranks.gather((weights, {name: _checksum(buffer) for name, buffer in buffers.items()}))
    if len({str(theirs) for theirs, _ in everyone if theirs}) > 1:
        warn(
            "The ranks hold different weights, so the pooled calibration suits none of them. Load the same weights "
            "on each, or wrap the network in DistributedDataParallel.",
            GuaranteeWarning,
        )
        return []
    first = everyone[0][1]
    unequal = [name for name in first if any(theirs.get(name) != first[name] for _, theirs in everyone)]
    if not unequal:
        return []
    sent = ranks.gather({name: buffers[name].cpu().clone() for name in unequal} if ranks.rank == 0 else None)[0] or {}
    taken = [(buffers[name], values) for name, values in sent.items() if name in buffers]
    own = [(buffer, buffer.clone()) for buffer, _ in taken if id(buffer) not in kept]
    for buffer, values in taken:
        buffer.data.copy_(values)
    return own


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())


def forward_communicates(network: nn.Module) -> bool:
    return is_sharded(network) or any(isinstance(module, DistributedDataParallel) for module in network.modules())


class LockstepCaller:
    """Calls the network equally often on all ranks. A rank that has run out of batches repeats its last batch."""

    def __init__(self, call: Callable[..., Any], network: nn.Module, classifier: nn.Module, ranks: Ranks) -> None:
        self._call, self._network, self._ranks = call, network, ranks
        self._root: Any = classifier if is_fully_sharded(classifier) else network
        self._last_inputs: Any = None
        self._layer_order = fully_sharded_in(network)

    def __call__(self, inputs: Any) -> Any:
        self._last_inputs = inputs
        self._any_rank_has_batch(has_batch=True)
        return self._forward()

    def finish(self) -> None:
        while self._any_rank_has_batch(has_batch=False):
            self._forward()

    def _any_rank_has_batch(self, has_batch: bool) -> bool:
        """Every rank calls this before each forward pass, so that all learn of a failed rank before they wait for it.

        A rank that has had no batch at all borrows the inputs of another.
        """
        have_batches, lack_inputs = zip(*self._ranks.gather((has_batch, self._last_inputs is None)), strict=True)
        if any(have_batches) and any(lack_inputs):
            lender = have_batches.index(True)
            lent = self._ranks.gather(_on_cpu(self._last_inputs) if self._ranks.rank == lender else None)[lender]
            if self._last_inputs is None:
                self._last_inputs = on_device_of(self._network, lent)
        return any(have_batches)

    def _forward(self) -> Any:
        entered: list[Any] = []
        hooks = [
            module.register_forward_pre_hook(lambda module, _: entered.append(module))
            for module in fully_sharded_in(self._network)
        ]
        try:
            output = call_network(self._call, self._last_inputs, (), {})
        except Exception:
            # The other ranks are still in their forward, and wait for this rank's shards of the later layers.
            for module in self._layer_order[len(entered) :]:
                module.unshard()
                module.reshard()
            if hasattr(self._root, "reset_iter_state"):
                self._root.reset_iter_state()
            raise
        finally:
            for hook in hooks:
                hook.remove()
        self._layer_order = entered
        return output


def _on_cpu(inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return {key: _on_cpu(value) for key, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(map(_on_cpu, inputs))
    return inputs.cpu().clone() if isinstance(inputs, Tensor) else inputs  # a view would pickle all its storage


def is_fully_sharded(module: nn.Module | None) -> bool:
    """Whether FSDP2 shards this module. It is recognised by its methods, since importing FSDP is slow."""
    return hasattr(type(module), "unshard") and hasattr(module, "reshard")


def fully_sharded_in(network: nn.Module) -> list[Any]:
    return [module for module in network.modules() if is_fully_sharded(module)]


@contextmanager
def gathering_shards(classifier: Any, network: nn.Module) -> Iterator[Callable[..., Any]]:
    """Yield a function that calls the network from outside the classifier's `forward`.

    A classifier that FSDP2 shards gathers its weights only around `forward` and the methods registered with FSDP2, so
    the call is registered as such a method.
    """
    call: Callable[..., Any] = network
    if is_fully_sharded(classifier):
        from torch.distributed.fsdp import register_fsdp_forward_method

        setattr(classifier, _METHOD, partial(network))
        register_fsdp_forward_method(classifier, _METHOD)
        call = vars(classifier).pop(_METHOD)
    try:
        yield call
    except RuntimeError as error:
        if "mixed torch.Tensor and DTensor" not in str(error):
            raise
        raise ValueError(
            "Some of the network's weights are sharded, and nothing gathered them. If a module around the classifier "
            "shards them, call fully_shard on the network itself too."
        ) from error
