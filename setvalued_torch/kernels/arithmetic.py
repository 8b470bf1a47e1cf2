"""The arithmetic that all kernels share, in fits and in predictions.

Probability mass is summed in integer units. Such a sum is exact, so it does not depend on the order of
its terms: a fit that never sorts and a prediction that does agree to the last bit, without float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import is_traced
from setvalued_torch.kernels.recipe import Penalty

UNITS_IN_ONE = 2**60
IMPOSSIBLE = -1e30  # a logit this low is a mask, such as -inf or finfo.min
LOWEST = -80  # exponents are clamped to this: eˣ is negligible below it, and slow where it underflows
WORKING_TYPES = (torch.float32, torch.float64)

Numbers = Any
"""A tensor or a NumPy array. The operations in which they are used give the same bits for both."""


def working_type(scores: Tensor) -> torch.dtype:
    return torch.float64 if scores.dtype == torch.float64 else torch.float32


def widened(scores: Tensor) -> Tensor:
    """The scores in the type that kernels compute in: float64 stays, and all else becomes float32."""
    return scores if scores.dtype in WORKING_TYPES else scores.float()


def probabilities_of(scores: Tensor, from_logits: bool, multilabel: bool = False) -> Tensor:
    """Classes must be last, because only there does softmax round a row alike in a batch of any shape."""
    if not from_logits:
        return widened(scores)
    return widened(scores).sigmoid() if multilabel else widened(scores).softmax(-1)


def logits_of(scores: Tensor, from_logits: bool) -> Tensor:
    return widened(scores) if from_logits else widened(scores).log()


def at_label(values: Tensor, labels: Tensor) -> Tensor:
    """Each row's entry at its label, as a column."""
    return values.gather(-1, labels.unsqueeze(-1))


def placed_like(value: float | Tensor, other: Tensor) -> float | Tensor:
    """A fitted value from the host, in the type and on the device of `other`. This never waits for a CUDA device."""
    if not isinstance(value, Tensor):
        return value
    value = value.to(other.dtype)
    # Only CUDA has read the source when a non-blocking copy returns. Others may read it after it has been freed.
    return value.to(other.device, non_blocking=other.is_cuda) if value.ndim else value


def to_units(mass: Numbers) -> Numbers:
    scaled = mass * float(UNITS_IN_ONE)
    return scaled.long() if isinstance(scaled, Tensor) else scaled.astype(np.int64)


def exact_sum(integers: Tensor) -> Tensor:
    """Each row's sum, as a column. ONNX Runtime rounds a sum of int64 like a double, but not a running sum."""
    return integers.cumsum(-1)[..., -1:] if is_traced() else integers.sum(-1, keepdim=True)


def _typed_as(values: Numbers, other: Numbers) -> Numbers:
    return values.to(other.dtype) if isinstance(values, Tensor) else values.astype(other.dtype)


class MassTest(NamedTuple):
    """A label passes if its tail (its mass and all below it), less noise and penalty, is at least `level`.

    The first `min_size` labels pass in any case.
    """

    level: float | Tensor
    min_size: int = 0
    noise: Tensor | None = None
    """Each row's u, as a column. That share of a label's own probability is taken off its tail."""
    penalty: Penalty | None = None
    total_is_one: bool = False
    """Take the mass of a whole row to be one, rather than the sum of its probabilities."""

    def reach(self, classes: int) -> int:
        """The last rank that can pass. Further down, the penalty alone outweighs the mass of a whole row."""
        if self.penalty is None:
            return classes
        weight, free_ranks = self.penalty
        # A traced graph has these as tensors, and its shapes must not depend on them, since a refit changes them.
        if isinstance(weight, Tensor) or isinstance(free_ranks, Tensor) or isinstance(self.level, Tensor):
            return classes
        paid_ranks = (1.1 - self.level) / weight if weight else math.inf  # rounded rows sum to a little over 1
        return max(self.min_size, int(min(classes, free_ranks + max(paid_ranks, 0) + 1)), 1)


def pointwise_test(error: float, min_size: int, dtype: torch.dtype) -> MassTest:
    """The test for the fewest top labels that leave out no more mass than `error`."""
    # 0.1 + 0.2 exceeds 0.3 in binary. A few roundings of the error itself let such a tail count as equal.
    precision = torch.finfo(dtype)
    return MassTest(max(error * (1 + 4 * precision.eps), precision.tiny), max(min_size, 1))


def conformity(
    tail: Numbers, probability: Numbers, rank: Numbers, noise: Numbers | None, penalty: Penalty | None
) -> Numbers:
    """One minus the APS or RAPS score, from `tail`: the units of a label and of all ranked below it.

    The scores of unlikely labels are all close to 1, where float32 cannot tell them apart. Close to 0, it can.
    """
    if noise is not None:
        tail = tail - to_units(noise * probability)
    mass = _typed_as(tail, probability) * (1 / UNITS_IN_ONE)
    if penalty is None:
        return mass
    excess = _typed_as(rank, mass) - placed_like(penalty.free_ranks, mass)
    return mass - excess * (excess > 0) * placed_like(penalty.weight, mass)
