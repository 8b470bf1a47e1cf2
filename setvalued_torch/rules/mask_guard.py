"""A bare mask shows neither the order of its columns nor its padding. Keep `judge` and `track` from misreading one."""

from dataclasses import dataclass

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from setvalued_torch.errors import InputWarning, warn

_ORDER_UNKNOWN = (
    "A table had its columns in another order than the fit's, and a mask does not say which order it has; "
    "pass the result of predict() as the sets."
)
_PADDING_UNKNOWN = (
    "The classifier has answered padded texts, and a mask does not show its padding, so every row counts. Pass the "
    "result of the classifier's predict() as the sets, or labels that are ignore_index at the padding."
)

_is_reordered = WeakIdKeyDictionary()
"""For each mask that was made from a table, whether that had another order than the fit."""


@dataclass
class MaskGuard:
    """What one rule remembers of the masks that it gave out."""

    was_reordered: bool = False
    """Whether its last call was on a table in another order. It stands in for masks that were copied or joined."""
    padded_ndim: int = 0
    """The number of dimensions of masks with sets for padding in them, if a wrapper has given out any."""

    def note_table(self, mask: Tensor, is_reordered: bool) -> None:
        self.was_reordered = _is_reordered[mask] = is_reordered

    def check(self, mask: Tensor, *, needs_labels: bool, has_labels: bool) -> None:
        if needs_labels and _is_reordered.get(mask, self.was_reordered):
            raise ValueError(_ORDER_UNKNOWN)
        if not needs_labels and not has_labels and 0 < mask.ndim == self.padded_ndim and len(mask) > 1:
            warn(_PADDING_UNKNOWN, InputWarning)
