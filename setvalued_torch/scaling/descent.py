"""Minimise a smooth convex loss in few passes over the rows: L-BFGS, started from a guess at the curvature.

`torch.optim.LBFGS` takes no such guess, and so needs several times the passes.
"""

from collections.abc import Callable

import numpy as np

from setvalued_torch.errors import GuaranteeWarning, warn

MOST_PASSES = 200
ENOUGH_DECREASE = 1e-4  # the share of the promised fall that a step must bring

Measure = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to the loss and its slope."""


def minimum(
    measure: Measure,
    start: np.ndarray,
    at_start: tuple[float, np.ndarray],
    newton_step: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """The best point and its loss, to within `tolerance`. `newton_step` divides a slope by the guessed curvature."""
    point, (loss, slope), length = start, at_start, 1.0
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_PASSES):
        step = -length * _divided(slope, history, newton_step)
        if (fall := -np.vdot(slope, step)) <= tolerance:
            return point + step, loss
        new_loss, new_slope = measure(point + step)
        # A convex loss that still slopes down has fallen, even where rounding hides it.
        if not (new_loss <= loss - ENOUGH_DECREASE * fall or np.vdot(new_slope, step) <= 0):
            length /= 3
            continue
        if np.vdot(new_slope - slope, step) > 0:
            history.append((step, new_slope - slope))
        point, loss, slope, length = point + step, new_loss, new_slope, 1.0
    warn(
        f"The scaling had not converged after {MOST_PASSES} passes, so its probabilities are not the best it can give.",
        GuaranteeWarning,
    )
    return point, loss


def _divided(
    slope: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], newton_step: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The slope over the curvature, once each past step and its change of slope have corrected the guess."""
    if not history:
        return newton_step(slope)
    step, change = history[-1]
    along = np.vdot(step, slope) / np.vdot(step, change)
    rest = _divided(slope - along * change, history[:-1], newton_step)
    return rest + (along - np.vdot(change, rest) / np.vdot(step, change)) * step
