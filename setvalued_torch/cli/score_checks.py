"""Check what a score file says beside its scores: the rows' labels, their strata and their groups."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files.score_file import IGNORE_INDEX, ScoreFile
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.label_order import LabelWatch
from setvalued_torch.kernels.blocks import block_indices


@contextmanager
def checking_label_order(file: ScoreFile) -> Iterator[None]:
    """Warn if the labels seem to number the classes in another way than the columns do.

    The library's own warning is silenced within the block. It does not know the class names, and does not look at
    the labels for a rule that needs none.
    """
    if file.labels is not None:
        watch = LabelWatch()
        for index in block_indices(file.scores):
            counted = file.labels[index] != IGNORE_INDEX
            watch.add(file.scores[index][counted], file.labels[index][counted])
        if suspicion := watch.suspicion(file.class_names):
            warn(suspicion, LabelWarning)
    with warnings.catch_warnings(action="ignore", category=LabelWarning):
        yield


def stratum_names(file: ScoreFile) -> list[str]:
    """What the file calls each of its strata; nothing if it has none."""
    return [] if file.strata is None else file.stratum_names or index_strings(int(file.strata.max()) + 1)


def require_strata(file: ScoreFile, purpose: str, or_else: str = "") -> Tensor:
    if file.strata is None:
        raise ValueError(
            f"{purpose} needs each row's stratum, and {file.path} has none; add an array or a column named strata, "
            f"or name one with --stratum-column{or_else}."
        )
    return file.strata


def require_groups(file: ScoreFile) -> np.ndarray:
    if file.groups is None:
        raise ValueError(
            f"--unit example needs to know which rows form one example, and {file.path} does not say; "
            "add an array or a column named groups, or name one with --group-column."
        )
    return file.groups


def has_grouped_rows(file: ScoreFile) -> bool:
    return file.groups is not None and len(np.unique(file.groups)) < len(file.groups)
