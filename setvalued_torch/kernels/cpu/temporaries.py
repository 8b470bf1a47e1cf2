"""A block's copy and its softmax, in NumPy's memory.

That is used again by the next block. Torch's is aligned, and so would often be taken from the system afresh.
"""

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import WORKING_TYPES


def packed(scores: Tensor) -> Tensor:
    """Contiguous, and in the working type."""
    if scores.dtype in WORKING_TYPES and scores.is_contiguous():
        return scores
    return torch.from_numpy(_empty_like(scores)).copy_(scores)


def softmax_of(logits: Tensor) -> np.ndarray:
    probabilities = _empty_like(logits)
    torch.softmax(packed(logits), -1, out=torch.from_numpy(probabilities))
    return probabilities


def _empty_like(scores: Tensor) -> np.ndarray:
    return np.empty(scores.shape, np.float64 if scores.dtype == torch.float64 else np.float32)
