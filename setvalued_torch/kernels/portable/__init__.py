"""The portable path: tensor operations of static shape. It is the plain statement of every result."""

from setvalued_torch.kernels.portable.fits import (
    are_unsure,
    contested_conformity,
    fitted_conformity,
    gap_moments,
    label_conformity,
    label_standing,
    row_difficulty,
    values_within,
    vector_loss_sums,
)
from setvalued_torch.kernels.portable.sets import block_difficulty, label_sets, traced_sets

__all__ = [
    "are_unsure",
    "block_difficulty",
    "contested_conformity",
    "fitted_conformity",
    "gap_moments",
    "label_conformity",
    "label_sets",
    "label_standing",
    "row_difficulty",
    "traced_sets",
    "values_within",
    "vector_loss_sums",
]
