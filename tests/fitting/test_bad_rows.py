"""A fit on logits in memory makes no pass just to check them, so each kind of fit must notice a bad row itself."""

import math
import warnings
from collections import defaultdict
from functools import partial

import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.kernels import blocks
from setvalued_torch.kernels.cpu import threads
from tests.catalogue import RULES, draw, same_state

FITS = RULES | {
    "difficulty": partial(sv.AverageError, 0.2, per_difficulty=2),
    "counts": partial(sv.AverageError, 0.2, class_counts=range(1, 11)),
    "size-by-counts": partial(sv.AverageSize, 2, class_counts=range(1, 11)),
    "function": partial(sv.AverageError, 0.2, conformity=torch.nan_to_num),
    "unfamiliar": partial(sv.AverageError, 0.2, unfamiliar_share=0.05),
    "selective": partial(sv.SelectiveError, 0.5),
    "temperature": sv.TemperatureScaling,
    "vector": sv.VectorScaling,
}
FAULTS = [(slice(9, None), math.nan), (slice(9, None), math.inf), (slice(None), -math.inf)]
every_fit = pytest.mark.parametrize("new", FITS.values(), ids=FITS)


@pytest.fixture(autouse=True)
def _several_blocks_on_threads(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_ROWS", 200)
    monkeypatch.setattr(threads, "WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "WORTH_A_TASK", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@every_fit
@pytest.mark.parametrize("row", [0, 599])
def test_a_bad_row_is_named(new, row):
    for columns, value in FAULTS:
        logits, labels = draw(600)
        logits[row, columns], labels[row] = value, 0
        with pytest.raises(ValueError, match=f"row {row} holds NaN"):
            new().fit(logits, labels)


@every_fit
def test_so_it_is_before_the_loops_are_compiled(new, monkeypatch):
    monkeypatch.setattr("setvalued_torch.kernels.cpu.PATIENCE", math.inf)
    monkeypatch.setattr("setvalued_torch.kernels.cpu._portable_seconds", defaultdict(float))
    test_a_bad_row_is_named(new, 599)


@every_fit
def test_pixels_are_fitted_where_they_lie_as_from_batches(new):
    logits, labels = draw(1200)
    pixels, labels = logits.view(2, 20, 30, 10).movedim(-1, 1).contiguous(), labels.view(2, 20, 30)
    with warnings.catch_warnings(action="ignore", category=sv.GuaranteeWarning):  # that pixels are not independent
        assert same_state(new(dim=1).fit(pixels, labels), new(dim=1).update(pixels, labels).finalize())
