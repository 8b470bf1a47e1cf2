"""Which rows of a text network's output are padding, and whether its labels are the right tokens."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from setvalued_torch.checks.inputs import as_tensor
from setvalued_torch.errors import warn

_MARK_THEM = "Give labels in the shape of the rows, with ignore_index={} at the padding; unpack= can make them."


def real_tokens(inputs: Any, batch: Any, network: nn.Module) -> Tensor | None:
    """The batch's mask for the tokens that the logits follow, as True where a token is real."""
    for holder in (inputs, batch):
        if not isinstance(holder, Mapping):
            continue
        has_decoder = "decoder_input_ids" in holder or "tgt" in holder or _is_encoder_decoder(network)
        keeps = "decoder_attention_mask" if has_decoder else "attention_mask"
        hides = ("tgt_key_padding_mask",) if has_decoder else ("src_key_padding_mask", "key_padding_mask")
        for key in (keeps, *hides):
            if isinstance(holder.get(key), Tensor | np.ndarray):
                mask = as_tensor(key, holder[key])
                is_additive = mask.is_floating_point() and not (mask > 0).any()  # 0 for a token, -inf for padding
                return mask != 0 if key == keeps and not is_additive else mask == 0
    return None


class Padding:
    """Lays each batch's mask over its rows, in the one way that fits all the batches."""

    def __init__(self, ignore_index: int) -> None:
        self._ignore_index = ignore_index
        self._layout: str | None = None

    @property
    def is_time_first(self) -> bool:
        return self._layout == "time first"

    def counted(self, real: Tensor | None, rows: tuple[int, ...], labels: Any) -> Tensor | None:
        if real is None or real.ndim < 2:
            return None
        layouts = _layouts(real, rows)
        if real.all():  # nothing to leave out, but the shapes may settle the layout
            self._layout = self._layout or (next(iter(layouts)) if len(layouts) == 2 else None)
            return None
        layout = self._layout = self._layout or next(iter(layouts))
        if layout not in layouts or (layout == "unrelated" and not self._labels_tell(real, rows, labels)):
            raise ValueError(
                f"The batch has padding, but its mask of shape {tuple(real.shape)} does not show which of the "
                f"network's {rows} rows are padding. {_MARK_THEM.format(self._ignore_index)}"
            )
        return layouts[layout]

    def _labels_tell(self, real: Tensor, rows: tuple[int, ...], labels: Any) -> bool:
        """Labelled rows count as their labels say, unless they are plainly tokens whose padding is not marked."""
        if labels is None:
            return False
        texts, tokens = len(real), real.shape[-1]
        is_shifted = rows in ((texts, tokens - 1), (texts * (tokens - 1),))
        return not is_shifted or bool((as_tensor("labels", labels).long() == self._ignore_index).any())


def _layouts(real: Tensor, rows: tuple[int, ...]) -> dict[str, Tensor | None]:
    """Each way in which the rows may follow the tokens, likeliest first, with the rows that then count."""
    count, layouts = int(np.prod(rows)), dict[str, Tensor | None]()
    if rows == tuple(real.shape):
        layouts["as the mask"] = real
    if real.ndim == 2 and rows == tuple(real.T.shape):
        layouts["time first"] = real.T
    if count in (len(real), real[..., 0].numel()):
        layouts["one for each text"] = None
    if rows == (real.numel(),):
        layouts["flattened"] = real.flatten()
    if rows == (int(real.sum()),):
        layouts["without the padding"] = None
    return layouts | {"unrelated": None}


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
        "torch.nn.functional.pad(labels[:, 1:], (0, 1), value=-100)."
    )
    return True


def _is_encoder_decoder(network: nn.Module) -> bool:
    return bool(getattr(getattr(network, "config", None), "is_encoder_decoder", False))
