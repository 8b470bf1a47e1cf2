"""Call a network whose weights FSDP2 shares out among the ranks. Its modules are told by their methods, since
importing FSDP is slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

_METHOD = "_call_network"


def is_fully_sharded(module: nn.Module | None) -> bool:
    return hasattr(type(module), "unshard") and hasattr(module, "reshard")


def fully_sharded_in(network: nn.Module) -> list[Any]:
    return [module for module in network.modules() if is_fully_sharded(module)]


@contextmanager
def gathering(holder: Any, network: nn.Module) -> Iterator[Callable[..., Any]]:
    """What to call for the network's output outside the `forward` of the classifier that holds it.

    If the classifier is sharded too, it gathers its weights only around `forward` and registered methods.
    """
    call: Callable[..., Any] = network
    if is_fully_sharded(holder):
        from torch.distributed.fsdp import register_fsdp_forward_method

        setattr(holder, _METHOD, partial(network))
        register_fsdp_forward_method(holder, _METHOD)
        call = vars(holder).pop(_METHOD)
    try:
        yield call
    except RuntimeError as error:
        if "mixed torch.Tensor and DTensor" not in str(error):
            raise
        raise ValueError(
            "Some of the network's weights are sharded, and nothing gathered them. If a module around the classifier "
            "shards them, call fully_shard on the network itself too."
        ) from error
