"""Launches and bytes, by the benchmark's own counter, which needs the interpreter."""

import importlib
import math
from functools import partial
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton")

import setvalued_torch as sv
from setvalued_torch.kernels.triton.launch import IS_INTERPRETED
from tests.catalogue import RULES, draw, seeded

pytestmark = pytest.mark.skipif(not IS_INTERPRETED, reason="test_interpreter.py runs these")

SORT_FREE = {name: rule for name, rule in RULES.items() if name not in ("aps-per-class", "raps-per-class")}
SORT_FREE["difficulty"] = partial(sv.APS, 0.1, per_difficulty=3)
SORT_FREE["counts"] = partial(sv.AverageError, 0.1, class_counts=range(1, 11))


@pytest.fixture
def counts_of(device, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    monkeypatch.setenv("SETVALUED_KERNELS", "portable")  # for the fits
    return importlib.import_module("benchmarks.traffic").counts_of


def test_the_counter_sees_plain_pytorch(device, counts_of):
    logits = draw(8)[0]
    assert counts_of(lambda: logits.softmax(1) >= 0.1)[1:] == (2, 13, 13)


@pytest.mark.parametrize("new_rule", SORT_FREE.values(), ids=SORT_FREE)
def test_a_call_is_one_launch_that_reads_a_row_once(device, new_rule, counts_of):
    logits, labels = draw(500)
    rule = new_rule().fit(logits, labels)
    counts_of(lambda: rule(logits[:1]))  # sends the fitted tensors
    counts = counts_of(lambda: rule(logits))
    assert counts.launches == 1
    assert 5 <= counts.accessed < 5.5  # a row of 10 classes may also read its own threshold


@pytest.mark.parametrize("name", ["top-k", "point-wise", "APS with a floor", "a floor and a cap"])
def test_wide_rows_take_one_launch_and_17_bytes(device, name, counts_of):
    """Steep, flat, half masked, nearly all masked, and sorted as a vocabulary may be."""
    logits = torch.randn(5, 8200, generator=seeded(0))
    logits[0] *= 5
    logits[2, ::2] = logits[3, 5:] = -math.inf
    logits[4] = logits[4].sort(descending=True).values
    rule = {
        "top-k": sv.TopK(5),
        "point-wise": sv.PointwiseError(0.1),
        "APS with a floor": sv.APS(0.1, min_size=2),
        "a floor and a cap": sv.AverageSize(5, min_size=2, max_size=50),
    }[name].fit(*draw(50, 8200))
    counts = counts_of(lambda: rule(logits))
    assert counts.launches == 1
    assert 13 < counts.accessed <= 17
