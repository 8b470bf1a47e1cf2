"""What a user may choose about the study. Imports nothing heavy, so that --help stays instant."""

import math
from dataclasses import dataclass

LEAST_ROWS = 10  # in each half
_ROUND_ERRORS = [float(f"{digit}e-{power}") for power in range(2, 7) for digit in (5, 2, 1)]  # 0.05, 0.02, 0.01, ...
_LEAST_MISSES = 5


@dataclass(frozen=True)
class StudySettings:
    """The study's settings.

    Attributes:
        seed: Seeds the split into halves, the calibration draws and the randomised rules.
        error: The error bound at which rules are compared. By default 0.05, or less for an accurate classifier.
        size: The size bound at which rules are compared. By default 5, or less with under 25 classes.
        zoom: The largest error bound in the zoomed figures. By default four times the default error.
        train_size: The number n of training examples, for the offset √(L/n). By default the one in the
            score file's provenance; without either, the offset is left out.
    """

    seed: int = 0
    error: float | None = None
    size: float | None = None
    zoom: float | None = None
    train_size: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.seed, int) and 0 <= self.seed < 2**63):
            raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {self.seed!r}.")
        if self.error is not None and not 0 < self.error < 1:
            raise ValueError(f"error must lie between 0 and 1 (0.05 for 5 %), not {self.error!r}.")
        if self.size is not None and not 0 < self.size < math.inf:
            raise ValueError(f"size must be a positive number of labels, not {self.size!r}.")
        if self.zoom is not None and not 0 < self.zoom < 1:
            raise ValueError(f"zoom must be an error between 0 and 1, such as 0.2, not {self.zoom!r}.")
        if self.train_size is not None and not (isinstance(self.train_size, int) and self.train_size > 0):
            raise ValueError(f"train_size must be a positive whole number, not {self.train_size!r}.")

    def size_for(self, n_classes: int) -> float:
        """The size bound: the one given, else the paper's 5, but at most a fifth of the classes."""
        if self.size is None:
            return float(min(5, max(1, n_classes // 5)))
        if self.size > n_classes:
            raise ValueError(f"size is {self.size:g}, but there are {n_classes} classes; give a smaller one.")
        return float(self.size)

    def error_for(self, top1_error: float, rows: int) -> float:
        """The error bound: the one given, else one that suits the classifier."""
        return self.error or _suitable_error(top1_error, rows)

    def zoom_for(self, top1_error: float, rows: int) -> float:
        return self.zoom or 4 * _suitable_error(top1_error, rows)


def _suitable_error(top1_error: float, rows: int) -> float:
    """A round bound that at least halves the best label's error, unless half of the rows would show too few misses."""
    measurable = [error for error in _ROUND_ERRORS if error * rows / 2 >= _LEAST_MISSES] or _ROUND_ERRORS[:1]
    return next((error for error in measurable if error <= top1_error / 2), measurable[-1])
