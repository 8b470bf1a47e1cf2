"""Warn of a score file whose labels number the classes in another way than its columns do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.files.score_file import IGNORE_INDEX, ScoreFile
from setvalued_torch.inputs.label_order import LabelWatch
from setvalued_torch.kernels.blocks import block_indices


@contextmanager
def guarding_labels(file: ScoreFile) -> Iterator[None]:
    """It takes the place of the library's own guard, which sees no class names, and no labels that it does not need."""
    if file.labels is not None:
        watch = LabelWatch()
        for index in block_indices(file.scores):
            counted = file.labels[index] != IGNORE_INDEX
            watch.add(file.scores[index][counted], file.labels[index][counted])
        if suspicion := watch.suspicion(file.class_names):
            warn(suspicion, LabelWarning)
    with warnings.catch_warnings(action="ignore", category=LabelWarning):
        yield
