"""Find the inputs, the labels and the strata in a loader's batch."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

Unpack = Callable[[Any], tuple[Any, ...] | Mapping[str, Any]]

LABEL_KEYS = ("labels", "label")
STRATA_KEY, WEIGHT_KEY = "strata", "sample_weight"
_PASS_UNPACK = "Pass unpack=, a function from a batch to (inputs, labels) or (inputs, labels, strata)."


class BatchParts(NamedTuple):
    inputs: Any
    labels: Any = None
    strata: Any = None
    sample_weight: Any = None


def refuse_lone_batch(loader: Iterable[Any]) -> None:
    """Raise if one batch was passed as the loader. Iterating over it would give its rows or parts, with no error."""
    ndims = {getattr(part, "ndim", None) for part in loader} if isinstance(loader, tuple | list) else set()
    if isinstance(loader, Tensor | np.ndarray | Mapping) or len(ndims - {None}) > 1:
        raise ValueError(
            f"The loader is a {type(loader).__name__} that looks like a single batch. "
            "Pass a DataLoader or a list of batches, as in calibrate([(inputs, labels)])."
        )


@contextmanager
def expecting_batches(loader: Iterable[Any], labels: Any) -> Iterator[None]:
    """Around the first call of the network. A data set may hold whole batches, but it usually holds single samples."""
    is_data_set = isinstance(loader, Dataset) or (hasattr(loader, "__getitem__") and not isinstance(loader, Sequence))
    has_one_label = isinstance(labels, int | float | str) or getattr(labels, "ndim", None) == 0
    advice = f"The loader is a {type(loader).__name__}. If it gives single samples, pass DataLoader(it, batch_size=64)."
    if is_data_set and has_one_label:
        raise ValueError(f"A batch has one label, and no dimension for its samples. {advice}")
    try:
        yield
    except (ValueError, RuntimeError, TypeError, IndexError, AssertionError) as error:
        if not (is_data_set or has_one_label):
            raise
        raise ValueError(f"The network refused the first batch ({error}). {advice}") from error


def parts_of(batch: Any, network: nn.Module, unpack: Unpack | None, needs_strata: bool) -> BatchParts:
    given = batch if unpack is None else unpack(batch)
    if isinstance(given, Mapping):
        labels = next((given[key] for key in LABEL_KEYS if key in given), None)
        parts = BatchParts(_inputs_in(given, network), labels, given.get(STRATA_KEY))
    elif unpack is not None:
        parts = _unpacked(given)
    elif not isinstance(batch, tuple | list):
        parts = BatchParts(batch)
    elif 1 <= len(batch) <= 2 + needs_strata:
        parts = BatchParts(*batch)
    else:
        raise ValueError(
            f"A batch has {len(batch)} parts, so its inputs and labels are not plain to see. {_PASS_UNPACK}"
        )

    inputs, labels, strata, _ = parts
    dicts = [source for source in (given, inputs, batch) if isinstance(source, Mapping)]
    strata = next((source[STRATA_KEY] for source in dicts if STRATA_KEY in source), None) if strata is None else strata
    weights = next((source[WEIGHT_KEY] for source in dicts if WEIGHT_KEY in source), None)
    if isinstance(inputs, Mapping) and not inputs.keys().isdisjoint(_not_inputs(network)):
        inputs = {key: value for key, value in inputs.items() if key not in _not_inputs(network)}
    return BatchParts(inputs, labels, strata, weights)


def _not_inputs(network: nn.Module) -> tuple[str, ...]:
    """A network that asks for the weights by name still gets them."""
    return (STRATA_KEY,) if WEIGHT_KEY in signature_of(network).parameters else (STRATA_KEY, WEIGHT_KEY)


def split_off_strata(
    inputs: Any, named: dict[str, Any], strata: Any, is_wanted: bool
) -> tuple[Any, dict[str, Any], Any]:
    """Return a call's (inputs, keywords, strata). The strata go to the rule if `is_wanted`, or else to the network."""
    if not is_wanted:
        return inputs, named if strata is None else named | {STRATA_KEY: strata}, None
    if isinstance(inputs, Mapping) and STRATA_KEY in inputs:
        strata = inputs[STRATA_KEY] if strata is None else strata
        inputs = {key: inputs[key] for key in inputs if key != STRATA_KEY}
    return inputs, named, strata


def shape_of(inputs: Any) -> tuple[int, ...]:
    """The shape of the first array among the inputs, or () if there is none."""
    values = inputs.values() if isinstance(inputs, Mapping) else [inputs]
    return next((tuple(value.shape) for value in values if _is_numeric(value) and value.ndim), ())


def _unpacked(parts: Any) -> BatchParts:
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        found = f"{len(parts)} parts" if isinstance(parts, tuple | list) else f"a {type(parts).__name__}"
        raise ValueError(
            f"unpack returned {found}; have it return (inputs, labels) or (inputs, labels, strata), "
            "with None for labels that a batch does not have."
        )
    return BatchParts(*parts)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def _inputs_in(batch: Mapping[str, Any], network: nn.Module) -> Any:
    """The network's inputs in a dict batch: its arrays by name, or its only array if no parameter has that name."""
    others = (*LABEL_KEYS, *_not_inputs(network))
    inputs = {key: value for key, value in batch.items() if key not in others and _is_numeric(value)}
    signature = signature_of(network)
    tensors = {key: value for key, value in inputs.items() if isinstance(value, Tensor)}
    named = {key: value for key, value in inputs.items() if key in tensors or key in signature.parameters}
    # A NumPy entry that the network has no parameter for, such as ids, is dropped if other inputs remain.
    if named and (
        _binding_error(signature, inputs) or (tensors.keys().isdisjoint(signature.parameters) and len(named) == 1)
    ):
        inputs = named
    if len(inputs) == 1 and not inputs.keys() <= signature.parameters.keys():
        return next(iter(inputs.values()))
    if error_text := _binding_error(signature, inputs):
        raise ValueError(
            f"The network does not take a batch's tensors {list(inputs)} by name ({error_text}). {_PASS_UNPACK}"
        )
    return inputs


def signature_of(network: nn.Module) -> inspect.Signature:
    return inspect.signature(getattr(network, "_orig_mod", network).forward)


def _binding_error(signature: inspect.Signature, inputs: dict[str, Any]) -> str | None:
    try:
        signature.bind(**inputs)
    except TypeError as error:
        return str(error)
    return None
