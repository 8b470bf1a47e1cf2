"""Check what a score file says beside its scores: the rows' labels, their strata and their groups."""

import warnings
from contextlib import AbstractContextManager

import numpy as np
from torch import Tensor

from setvalued_torch.errors import LabelWarning
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.class_names import index_strings


def labels_checked() -> AbstractContextManager[None]:
    """Silence the library's doubts about labels. The score file's reader has voiced them, with the flags to give."""
    return warnings.catch_warnings(action="ignore", category=LabelWarning)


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
