"""Which rows of a text network's output are padding, and whether its labels are the right tokens."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.inputs.arrays import as_tensor
from setvalued_torch.wrapper.batches import shape_of, signature_of

Shape = tuple[int, ...]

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


def real_rows(real: Tensor | None, inputs: Any, rows: Shape) -> Tensor | None:
    """The token mask in the shape of one call's rows. None if no row is known to be padding."""
    if real is None or real.ndim < 2:
        return None
    return next(iter(_layouts(real, shape_of(inputs), rows).values()))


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

    def counted(self, real: Tensor | None, given: Shape, rows: Shape, labels: Any) -> Tensor | None:
        """A mask of the rows that are not padding, or None if no row is to be left out.

        `given` is the shape of the network's input, and `rows` that of its logits without the classes.
        """
        if real is None or real.ndim < 2:
            return None
        layouts = _layouts(real, given, rows)
        if real.all():  # no padding, but if only one layout besides "unrelated" fits, later batches use it
            self._layout = self._layout or (next(iter(layouts)) if len(layouts) == 2 else None)
            return None
        ignored = self._ignored(labels, real.device)
        layout = self._layout = self._layout or _likeliest(layouts, ignored)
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


def _likeliest(layouts: dict[str, Tensor | None], ignored: Tensor | None) -> str:
    """The first layout whose padding has only ignored labels, or else the first layout."""
    for name, counted in layouts.items():
        is_comparable = counted is not None and ignored is not None and ignored.shape == counted.shape
        if is_comparable and (counted | ignored).all():  # type: ignore[operator]
            return name
    return next(iter(layouts))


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
