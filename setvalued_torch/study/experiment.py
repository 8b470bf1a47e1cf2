"""What an experiment hands to the report: a figure with its numbers, and its verdicts on what the paper saw."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

HOLDS, FAILS, UNDECIDED = "holds", "fails", "cannot tell"
IMAGENET, MNIST, PLANTCLEF = "ImageNet", "MNIST", "PlantCLEF2015"  # as in a logits file's provenance


class Claim(NamedTuple):
    """What the paper saw, and as `evidence` what this run saw."""

    claim: str
    verdict: str
    evidence: str
    dataset: str | None = None
    """Where the paper saw it, if only on one data set."""
    figure: int | None = None
    """Filled in from the experiment."""


class Experiment(NamedTuple):
    title: str
    caption: str
    rows: Sequence[Any]
    """Named tuples, for the CSV file. An experiment with none is left out."""
    draw: Callable[[Figure, Sequence[Any]], None]
    """Draws the rows. It must not hold on to the scores, which are freed before anything is drawn."""
    figure: int | None = None
    """The figure's number in the paper."""
    claims: Sequence[Claim] = ()


def verdict(signs: np.ndarray) -> str:
    """A claim fails if any of its tests goes against it beyond chance. Otherwise it holds if any goes its way."""
    return FAILS if (signs < 0).any() else HOLDS if (signs > 0).any() else UNDECIDED
