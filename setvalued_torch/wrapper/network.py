"""Run a user's network as it is: find its inputs in a batch, and its logits in what it returns."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

from setvalued_torch.checks.inputs import as_tensor

Selector = str | int | Callable[[Any], Tensor]

LOGITS_KEYS = ("logits", "out")  # Hugging Face; torchvision's segmentation
LABEL_KEYS = ("labels", "label")


def call_network(network: Callable[..., Any], inputs: Any, more: tuple[Any, ...], named: Mapping[str, Any]) -> Any:
    """A mapping of inputs, such as a tokenizer's, goes in by keyword."""
    while more and more[-1] is None and torch.jit.is_tracing():
        more = more[:-1]  # the TorchScript exporter passes the wrapper's keyword defaults by position
    if isinstance(inputs, Mapping):
        return network(*more, **inputs, **named)
    return network(*more, **named) if inputs is None else network(inputs, *more, **named)


def logits_in(output: Any, select: Selector | None) -> Tensor:
    if select is not None:
        return _selected(output, select)
    if isinstance(output, Tensor | np.ndarray):
        return as_tensor("logits", output)
    if isinstance(getattr(output, "logits", None), Tensor | np.ndarray):
        return as_tensor("logits", output.logits)
    if isinstance(output, Mapping):
        known = [output[key] for key in LOGITS_KEYS if key in output]
        parts, choices = known[:1] or list(output.values()), f"one of the keys {list(output)}"
    else:
        parts, choices = list(output) if isinstance(output, tuple | list) else [], "a position"
    tensors = [part for part in parts if isinstance(part, Tensor) and part.ndim]  # a scalar is a loss
    tensors = tensors or [as_tensor("logits", part) for part in parts if isinstance(part, np.ndarray) and part.ndim]
    if len(tensors) != 1:
        raise ValueError(
            f"The network returned a {type(output).__name__} with {len(tensors)} tensors that could be the "
            f"logits. Pass select_logits= with {choices}, or a function of the output."
        )
    return tensors[0]


def _selected(output: Any, select: Selector) -> Tensor:
    if callable(select):
        logits = select(output)
    else:
        try:
            by_attribute = isinstance(select, str) and not isinstance(output, Mapping)
            logits = getattr(output, str(select)) if by_attribute else output[select]
        except (AttributeError, LookupError, TypeError):
            logits = None
    if not isinstance(logits, Tensor | np.ndarray):
        raise ValueError(
            f"select_logits={select!r} finds no tensor in the network's {type(output).__name__}; "
            "give the key, attribute or position of the logits."
        )
    return as_tensor("logits", logits)


def refuse_lone_batch(loader: Iterable[Any]) -> None:
    """A tensor, a dict or an (inputs, labels) pair can be iterated too, but not into batches."""
    ranks = {getattr(part, "ndim", None) for part in loader} if isinstance(loader, tuple | list) else set()
    if isinstance(loader, Tensor | np.ndarray | Mapping) or len(ranks - {None}) > 1:
        raise ValueError(
            f"The loader is a {type(loader).__name__} that looks like a single batch. "
            "Pass a DataLoader or a list of batches, as in calibrate([(inputs, labels)])."
        )


def inputs_and_labels(batch: Any, network: nn.Module) -> tuple[Any, Any]:
    """Split a loader's batch. The labels are None if it has none."""
    if isinstance(batch, Mapping):
        labels = next((batch[key] for key in LABEL_KEYS if key in batch), None)
        inputs = {key: value for key, value in batch.items() if key not in LABEL_KEYS and isinstance(value, Tensor)}
        if len(inputs) == 1 and not inputs.keys() <= inspect.signature(network.forward).parameters.keys():
            return next(iter(inputs.values())), labels
        _check_keywords(inputs, network)
        return inputs, labels
    if not isinstance(batch, tuple | list):
        return batch, None
    if len(batch) not in (1, 2):
        raise ValueError(
            f"A batch has {len(batch)} parts, so its inputs and labels are not plain to see. "
            "Pass unpack=, a function from a batch to (inputs, labels)."
        )
    return batch[0], batch[1] if len(batch) == 2 else None


def _check_keywords(inputs: dict[str, Any], network: nn.Module) -> None:
    try:
        inspect.signature(network.forward).bind(**inputs)
    except TypeError as error:
        raise ValueError(
            f"The network does not take a batch's tensors {list(inputs)} by name ({error}). "
            "Pass unpack=, a function from a batch to (inputs, labels)."
        ) from None


def on_device_of(network: nn.Module, inputs: Any) -> Any:
    weight = next(itertools.chain(network.parameters(), network.buffers()), None)
    if isinstance(inputs, Mapping):
        return {key: on_device_of(network, value) for key, value in inputs.items()}
    if type(inputs) in (list, tuple) and inputs and isinstance(inputs[0], Tensor):
        return type(inputs)(on_device_of(network, part) for part in inputs)
    if isinstance(inputs, np.ndarray):
        inputs = as_tensor("inputs", inputs)
        if inputs.dtype == torch.float64 and weight is not None and weight.is_floating_point():
            inputs = inputs.to(weight.dtype)  # NumPy's default precision is seldom the network's
    return inputs.to(weight.device) if weight is not None and isinstance(inputs, Tensor) else inputs


@contextmanager
def evaluating(network: nn.Module) -> Iterator[nn.Module]:
    """The network in eval mode and without gradients. Each submodule gets its own mode back afterwards."""
    in_training = [module for module in network.modules() if module.training]
    try:
        for module in in_training:
            module.training = False
        with torch.no_grad():
            # DistributedDataParallel's forward waits for the other ranks, which may have fewer batches.
            uncompiled = getattr(network, "_orig_mod", network)
            yield uncompiled.module if isinstance(uncompiled, DistributedDataParallel) else network
    finally:
        for module in in_training:
            module.training = True
        torch.clear_autocast_cache()  # its copies of the weights were made without gradients


def samples_before_padding(loader: Iterable[Any]) -> int | None:
    """How many of this rank's samples are its own, if a `DistributedSampler` may add repeats after them."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
