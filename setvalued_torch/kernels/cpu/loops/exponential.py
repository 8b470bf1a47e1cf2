"""A fast eˣ for lanes of float32. It is not torch's to the last bit, so no set may rest on it alone."""

import math

import numpy as np

from setvalued_torch.kernels.arithmetic import LOWEST
from setvalued_torch.kernels.cpu.loops.jit import step
from setvalued_torch.kernels.cpu.loops.lanes import Value, multiply_add, viewed, where

_ROUNDER = 1.5 * 2**23  # adding this leaves the nearest integer in the last bits
_LN2_HEAD = 0.693359375  # so short that its product with that integer is exact
_LN2_REST = math.log(2) - _LN2_HEAD

# The polynomial that meets eˣ at the Chebyshev points of ±ln(2)/2, where it is off by less than 10⁻⁸.
_POINTS = np.cos((np.arange(7) + 0.5) * np.pi / 7) * math.log(2) / 2
_C6, _C5, _C4, _C3, _C2, _C1, _C0 = np.linalg.solve(np.vander(_POINTS), np.exp(_POINTS)).tolist()


@step
def floored(exponents: Value) -> Value:
    return where(exponents > LOWEST, exponents, LOWEST)


@step
def exp(exponents: Value) -> Value:
    """For exponents from `LOWEST` to 0, within two roundings."""
    shifted = multiply_add(exponents, 1 / math.log(2), _ROUNDER)
    twos = shifted - _ROUNDER
    rest = multiply_add(twos, -_LN2_REST, multiply_add(twos, -_LN2_HEAD, exponents))
    series = multiply_add(multiply_add(multiply_add(rest, _C6, _C5), rest, _C4), rest, _C3)
    series = multiply_add(multiply_add(multiply_add(series, rest, _C2), rest, _C1), rest, _C0)
    return viewed(viewed(series, np.int32) + (viewed(shifted, np.int32) << 23), np.float32)
