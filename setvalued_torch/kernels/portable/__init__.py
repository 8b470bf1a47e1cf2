"""The portable path: tensor operations of static shape. It is the plain statement of every result."""

from setvalued_torch.kernels.portable.fits import (
    contested_conformity,
    fitted_conformity,
    gap_moments,
    label_conformity,
    label_standing,
    values_within,
    vector_loss_sums,
)
from setvalued_torch.kernels.portable.sets import label_sets, row_confidence, row_difficulty, traced_sets

__all__ = [
    "contested_conformity",
    "fitted_conformity",
    "gap_moments",
    "label_conformity",
    "label_sets",
    "label_standing",
    "row_confidence",
    "row_difficulty",
    "traced_sets",
    "values_within",
    "vector_loss_sums",
]
