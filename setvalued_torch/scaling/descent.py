"""Minimise a smooth convex loss in few passes over the rows: L-BFGS, started from a guess at the curvature.

`torch.optim.LBFGS` takes no such guess, and so needs several times the passes.
"""

from collections.abc import Callable

import numpy as np

from setvalued_torch.errors import GuaranteeWarning, warn

MOST_PASSES = 200
SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: the share of the expected decrease that a step must bring

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to the loss and its gradient."""


def minimum(
    objective: Objective,
    start: np.ndarray,
    at_start: tuple[float, np.ndarray],
    newton_step: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """The best point and its loss, to within `tolerance`.

    `at_start` is `objective(start)`, and `newton_step` multiplies a gradient by a guess at the inverse Hessian.
    """
    point, (loss, gradient), length = start, at_start, 1.0
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_PASSES):
        step = -length * _times_inverse_hessian(gradient, history, newton_step)
        if (expected_decrease := -np.vdot(gradient, step)) <= tolerance:
            return point + step, loss
        new_loss, new_gradient = objective(point + step)
        # A convex loss that still slopes down at the new point has decreased, even if rounding hides that.
        if not (new_loss <= loss - SUFFICIENT_DECREASE * expected_decrease or np.vdot(new_gradient, step) <= 0):
            length /= 3
            continue
        if np.vdot(new_gradient - gradient, step) > 0:
            history.append((step, new_gradient - gradient))
        point, loss, gradient, length = point + step, new_loss, new_gradient, 1.0
    warn(
        f"The scaling had not converged after {MOST_PASSES} passes, so its probabilities are not the best it can give.",
        GuaranteeWarning,
    )
    return point, loss


def _times_inverse_hessian(
    gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], newton_step: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The L-BFGS recursion: `newton_step` of the gradient, corrected by each past step and its change of gradient."""
    if not history:
        return newton_step(gradient)
    step, change = history[-1]
    along = np.vdot(step, gradient) / np.vdot(step, change)
    rest = _times_inverse_hessian(gradient - along * change, history[:-1], newton_step)
    return rest + (along - np.vdot(change, rest) / np.vdot(step, change)) * step
