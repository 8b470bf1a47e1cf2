"""A graph that was traced or exported in train mode stays in it, whatever `train(False)` is told."""

import weakref
from collections.abc import Iterator

import torch
from torch import fx, nn

from setvalued_torch.errors import GuaranteeWarning, warn

_LOOKED_AT: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def warn_if_captured_in_training(network: nn.Module) -> None:
    """Looks at each network once."""
    if network in _LOOKED_AT:
        return
    _LOOKED_AT.add(network)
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
