"""Which rows of a text network's output are padding, and whether its labels are the right tokens."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from setvalued_torch.errors import InputWarning, LabelWarning, warn
from setvalued_torch.inputs.arrays import as_tensor
from setvalued_torch.wrapper.batches import shape_of, signature_of

Shape = tuple[int, ...]
Probe = Callable[[Any], Shape]
"""From inputs to the shape of the rows that the network gives for them."""

_TIME_FIRST = ("time first", "flattened time first")


def real_tokens(inputs: Any, batch: Any, network: nn.Module) -> Tensor | None:
    """The batch's mask, as True where a token is not padding. If the network has a decoder, it is the decoder's."""
    for source in (inputs, batch):
        if not isinstance(source, Mapping):
            continue
        has_decoder = "decoder_input_ids" in source or "tgt" in source or _is_encoder_decoder(network)
        keeps = "decoder_attention_mask" if has_decoder else "attention_mask"
        hides = ("tgt_key_padding_mask",) if has_decoder else ("src_key_padding_mask", "key_padding_mask")
        for key in (keeps, *hides):
            if isinstance(source.get(key), Tensor | np.ndarray):
                mask = as_tensor(key, source[key])
                is_additive = mask.is_floating_point() and not (mask > 0).any()  # 0 for a token, -inf for padding
                return mask != 0 if key == keeps and not is_additive else mask == 0
    return None


def real_tokens_of_call(network: nn.Module, inputs: Any, more: tuple[Any, ...], named: Any) -> Tensor | None:
    """As `real_tokens`, for a call of the classifier, in which the mask may also be a positional argument."""
    if more and not isinstance(inputs, Mapping):
        named = dict(zip(signature_of(network).parameters, (inputs, *more), strict=False)) | named
    return real_tokens(inputs, named, network)


def real_rows(real: Tensor | None, inputs: Any, rows: Shape, probe: Probe | None) -> Tensor | None:
    """The token mask in the shape of one call's rows. None if no row is known to be padding."""
    if real is None or real.ndim < 2:
        return None
    layouts = _layouts(real, shape_of(inputs), rows)
    return layouts[_likeliest(layouts, None, inputs, probe)]


def may_be_padded(real: Tensor | None, rows: int) -> bool:
    """Whether an output of so many rows may include padding. Values on a GPU are not read, to avoid synchronising."""
    return real is not None and rows == real.numel() > len(real) and not (real.is_cpu and real.all())


class Padding:
    """Finds the rows that are padding. The first batch that shows how rows follow tokens decides for all batches."""

    def __init__(self, ignore_index: int) -> None:
        self._ignore_index = ignore_index
        self._layout: str | None = None

    @property
    def is_time_first(self) -> bool:
        return self._layout in _TIME_FIRST

    def counted(self, real: Tensor | None, inputs: Any, rows: Shape, labels: Any, probe: Probe | None) -> Tensor | None:
        """A mask of the rows that are not padding, or None if no row is to be left out.

        `rows` is the shape of the network's logits without the classes.
        """
        if real is None or real.ndim < 2:
            return None
        layouts = _layouts(real, shape_of(inputs), rows)
        if real.all():  # no padding, but if only one layout besides "unrelated" fits, later batches use it
            self._layout = self._layout or (next(iter(layouts)) if len(layouts) == 2 else None)
            return None
        ignored = self._ignored(labels, real.device)
        if self._layout is None and _is_square(layouts) and torch.equal(real, real.T):
            return real  # either layout gives this, so a later batch decides
        layout = self._layout = self._layout or _likeliest(layouts, ignored, inputs, probe)
        if layout not in layouts or (layout == "unrelated" and not _labels_mark_padding(real, rows, ignored)):
            raise ValueError(
                f"The batch has padding, but its mask of shape {tuple(real.shape)} does not show which of the "
                f"network's {rows} rows are padding. Have unpack= give labels in the shape of the rows, "
                f"with ignore_index={self._ignore_index} at the padding."
            )
        return layouts[layout]

    def _ignored(self, labels: Any, device: torch.device) -> Tensor | None:
        try:
            return None if labels is None else as_tensor("labels", labels).long().to(device) == self._ignore_index
        except ValueError:  # such as names, which the fit refuses if it needs them
            return None


def _layouts(real: Tensor, given: Shape, rows: Shape) -> dict[str, Tensor | None]:
    """Each layout of the rows that the shapes allow, likeliest first, with its mask of the rows that count."""
    layouts: dict[str, Tensor | None] = {}
    if rows == real.shape:
        layouts["as the mask"] = real
    if real.ndim == 2 and rows == real.T.shape:
        layouts["time first"] = real.T
    if math.prod(rows) in (len(real), real[..., 0].numel()):
        layouts["one for each text"] = None
    if rows == (real.numel(),):
        if real.ndim > 2 or given[:2] == real.shape or given[:2] != real.T.shape:
            layouts["flattened"] = real.flatten()
        if real.ndim == 2:
            layouts["flattened time first"] = real.T.flatten()
    if rows == (int(real.sum()),):
        layouts["without the padding"] = None
    return layouts | {"unrelated": None}


def _likeliest(layouts: dict[str, Any], ignored: Any, inputs: Any, probe: Probe | None) -> str:
    """The layout that the shapes prove; else the first whose padding has only ignored labels; else the first."""
    masks = {name: mask for name, mask in layouts.items() if mask is not None and ignored is not None}
    labelled = next(
        (name for name, mask in masks.items() if mask.shape == ignored.shape and (mask | ignored).all()), None
    )
    if not _is_square(layouts) or torch.equal(real := layouts["as the mask"], real.T):
        return labelled or next(iter(layouts))
    proven = _proven_layout(inputs, len(real), probe)
    if proven and labelled and proven != labelled:
        raise ValueError("The labels and the network's output have texts and time in opposite orders; transpose one.")
    if not (proven or labelled):
        warn(
            f"This batch has {len(real)} texts of {len(real)} tokens, and the network's output was taken to have the "
            "texts first, as the mask has. If it has time first, transpose it with select_logits=.",
            InputWarning,
        )
    return proven or labelled or "as the mask"


def _is_square(layouts: dict[str, Tensor | None]) -> bool:
    """Whether the batch has as many texts as tokens, so that no shape shows which come first."""
    return "as the mask" in layouts and "time first" in layouts


def _proven_layout(inputs: Any, length: int, probe: Probe | None) -> str | None:
    """Run the network on fewer texts, and see which dimension shrinks. Its tokens may come with time first too."""
    texts = min(2, length - 1)

    def fewer(name: str, part: Any, dim: int) -> Any:
        dim = 0 if name.endswith(("attention_mask", "padding_mask")) else dim
        return part.narrow(dim, 0, texts) if isinstance(part, Tensor) and part.shape[dim:][:1] == (length,) else part

    for dim in (0, 1) if probe else ():
        parts = inputs.items() if isinstance(inputs, Mapping) else ()
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):  # how networks refuse a shape
            rows = probe({name: fewer(name, part, dim) for name, part in parts} or fewer("", inputs, dim))  # type: ignore[misc]
            if rows in ((texts, length), (length, texts)):
                return "time first" if rows[0] == length else "as the mask"
    return None


def _labels_mark_padding(real: Tensor, rows: Shape, ignored: Tensor | None) -> bool:
    """Whether labels can replace the mask. They cannot if the rows are shifted tokens and no label is ignored."""
    texts, tokens = len(real), real.shape[-1]
    is_shifted = rows in ((texts, tokens - 1), (texts * (tokens - 1),))
    return ignored is not None and (not is_shifted or bool(ignored.any()))


def warn_if_unshifted(network: nn.Module, inputs: Any, rows: Tensor, labels: Any, counted: Tensor | None) -> bool:
    """Warn if the labels are the input tokens, while the network predicts the next ones. Return whether it did."""
    tokens = inputs.get("input_ids") if isinstance(inputs, Mapping) else inputs
    if labels is None or not isinstance(tokens, Tensor) or tokens.is_floating_point() or tokens.ndim != 2:
        return False
    if not isinstance(labels, Tensor | np.ndarray) or _is_encoder_decoder(network):
        return False
    tokens, labels = tokens.flatten().to(rows.device), as_tensor("labels", labels).flatten().to(rows.device).long()
    if not len(tokens) == len(labels) == rows[..., 0].numel():
        return False
    given = labels >= 0 if counted is None else (labels >= 0) & counted.flatten()
    if given.sum() < 4 or not torch.equal(tokens[given].long(), labels[given]):
        return False
    # A network that is meant to give its input back, as a masked language model does, mostly manages to.
    generates = getattr(network, "can_generate", lambda: False)()
    if not generates and 2 * (rows.argmax(-1).flatten() == labels)[given].sum() >= given.sum():
        return False
    warn(
        "The labels are the input tokens, but a causal language model predicts the next token, so the sets would be "
        "fitted to the wrong ones. Shift the labels by one in unpack=: "
        "torch.nn.functional.pad(labels[:, 1:], (0, 1), value=-100).",
        LabelWarning,
    )
    return True


def _is_encoder_decoder(network: nn.Module) -> bool:
    return bool(getattr(getattr(network, "config", None), "is_encoder_decoder", False))
