"""Run a user's network as it is: give it its inputs, find its scores in its output, and convert them for the rule."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import as_tensor, row_shape
from setvalued_torch.inputs.batch import Batch, InputLayout, RawBatch, refuse_negative_probabilities
from setvalued_torch.kernels.arithmetic import logits_of, probabilities_of
from setvalued_torch.kernels.multilabel import binary_logits
from setvalued_torch.wrapper.batches import shape_of

Selector = str | int | Callable[[Any], Tensor]
Head = str | int | dict[str, str]

LOGITS_KEYS = ("logits", "out")  # Hugging Face; torchvision's segmentation


def call_network(network: Callable[..., Any], inputs: Any, more: tuple[Any, ...], named: Mapping[str, Any]) -> Any:
    """A mapping of inputs, such as a tokenizer's, goes in by keyword."""
    while more and more[-1] is None and torch.jit.is_tracing():
        more = more[:-1]  # the TorchScript exporter passes the wrapper's keyword defaults by position
    if isinstance(inputs, Mapping):
        return network(*more, **inputs, **named)
    return network(*more, **named) if inputs is None else network(inputs, *more, **named)


def head_of(select: Selector | None) -> Head | None:
    """What a fit stores of `select_logits`. Of a function, that is only its name."""
    return {"function": getattr(select, "__name__", type(select).__name__)} if callable(select) else select


def logits_in(output: Any, select: Selector | None) -> Tensor:
    if select is not None:
        return _selected(output, select)
    if isinstance(output, Tensor | np.ndarray):
        return as_tensor("logits", output)
    if frames.is_table(output):
        return as_tensor("logits", frames.values_of(output))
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


def on_device_of(network: nn.Module, inputs: Any) -> Any:
    return _moved_like(next(itertools.chain(network.parameters(), network.buffers()), None), inputs)


def _moved_like(weight: Tensor | None, inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return {key: _moved_like(weight, value) for key, value in inputs.items()}
    if type(inputs) in (list, tuple) and inputs and isinstance(inputs[0], Tensor):
        return type(inputs)(_moved_like(weight, part) for part in inputs)
    if isinstance(inputs, np.ndarray):
        inputs = as_tensor("inputs", inputs)
        if inputs.dtype == torch.float64 and weight is not None and weight.is_floating_point():
            inputs = inputs.to(weight.dtype)  # NumPy's default precision is seldom the network's
    if weight is None or weight.is_meta:  # an offloaded network's own hooks move its inputs
        return inputs
    return inputs.to(weight.device) if isinstance(inputs, Tensor) else inputs


class ScoreReader(NamedTuple):
    """Finds the scores in a network's output, and converts them if it gives one kind and the rule takes the other."""

    gives_logits: bool
    takes_logits: bool
    dim: int
    scores_class_0: bool = False
    """Whether a single column is the score of the first class, as a calibration from the command line may say."""
    select: Selector | None = None
    is_select_stored: bool = False
    """Whether `select` came from a file. A network that gives bare scores then has no use for it."""
    multilabel: bool = False

    def is_table(self, output: Any) -> bool:
        return not isinstance(output, Tensor) and frames.is_table(output) and self._selector(output) is None

    def scores_in(self, output: Any, inputs: Any) -> Tensor:
        """The network's scores, with a column for each class. A binary head has one column, or squeezes it away."""
        scores = logits_in(output, self._selector(output))
        if scores.ndim == 1 and self.dim in (1, -1) and len(given := shape_of(inputs)) > 1 and given[0] == len(scores):
            scores = scores[:, None]
        if (
            self.multilabel
            or scores.ndim < 2
            or not -scores.ndim <= self.dim < scores.ndim
            or scores.shape[self.dim] != 1
        ):
            return scores
        other = torch.zeros_like(scores) if self.gives_logits else 1 - scores
        return torch.cat([scores, other] if self.scores_class_0 else [other, scores], self.dim)

    def rows_in(self, output: Any) -> tuple[int, ...]:
        return row_shape(logits_in(output, self._selector(output)), self.dim)

    def as_taken(self, scores: Tensor) -> Tensor:
        scores = scores.detach() if scores.requires_grad else scores
        if self.gives_logits == self.takes_logits:
            return scores
        if self.gives_logits:
            return probabilities_of(scores.movedim(self.dim, -1), True, self.multilabel).movedim(-1, self.dim)
        return (binary_logits if self.multilabel else logits_of)(scores, from_logits=False)

    def check(self, scores: Tensor) -> None:
        """Raise or warn if the scores do not look like the declared kind. On a GPU this forces a synchronisation."""
        if not self.gives_logits:
            refuse_negative_probabilities(scores, self.multilabel)
        self._as_given(scores).warn_of_probabilities()

    def check_before_scaling(self, scores: Tensor, is_first: bool) -> None:
        """Check probabilities at every call, since scaling hides whether rows sum to 1.

        Logits are checked only at the first call, since a bad logit stays bad and the rule reports it.
        """
        if is_first or not self.gives_logits:
            self._as_given(scores).checked()

    def _selector(self, output: Any) -> Selector | None:
        is_spare = self.is_select_stored and (isinstance(output, Tensor | np.ndarray) or frames.is_table(output))
        return None if is_spare else self.select

    def _as_given(self, scores: Tensor) -> Batch:
        return InputLayout(self.dim, self.gives_logits, multilabel=self.multilabel).batch(RawBatch(scores))
