"""What strata, class counts and difficulty cost beside the plain rule, and vector scaling beside the temperature."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import setvalued_torch as sv
from benchmarks.jobs import ERROR, SIZE, TEMPERATURE
from benchmarks.measure import figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows

STRATA, LEVELS = 16, 5


def run(rows: Rows, rounds: int) -> Iterator[str]:
    logits, labels, _ = rows
    generator, classes = torch.Generator().manual_seed(0), logits.shape[1]
    strata = torch.randint(STRATA, labels.shape, generator=generator).to(labels.device)
    counts = [round(500 * 50 ** (-label / classes)) for label in range(classes)]  # a long tail
    error, size, aps = partial(sv.AverageError, ERROR), partial(sv.AverageSize, SIZE), partial(sv.APS, ERROR)
    variants: list[tuple[str, Callable[[], Any], Callable[[], Any]]] = [
        (f"`AverageError`, {STRATA} strata", error, partial(error, per_stratum=STRATA)),
        (f"`APS`, {STRATA} strata", aps, partial(aps, per_stratum=STRATA)),
        ("`AverageError`, class counts", error, partial(error, class_counts=counts)),
        ("`AverageSize`, class counts", size, partial(size, class_counts=counts)),
        (f"`AverageError`, {LEVELS} levels of difficulty", error, partial(error, per_difficulty=LEVELS)),
    ]
    yield from table_head(f"time over the plain rule's, {rows.size}", "fit", "predict")
    for name, new_plain, new_variant in variants:
        plain, variant = new_plain(), new_variant()
        own_strata = strata if "strata" in name else None
        fits = [partial(plain.fit, logits, labels), partial(variant.fit, logits, labels, strata=own_strata)]
        calls = [partial(plain, logits), partial(variant, logits, strata=own_strata)]
        pairs = (median_seconds(pair, logits.device, rounds) for pair in (fits, calls))
        yield table_row(name, *(f"{ours / usual:.2f}" for usual, ours in pairs))

    yield ""
    yield from table_head("`VectorScaling` fit", "ms", "times the temperature's")
    bias = torch.randn(classes, generator=generator).to(logits.device)
    cases = {
        "calibrated": (1, 0 * bias),
        "overconfident": (TEMPERATURE, 0 * bias),
        "and biased by class": (TEMPERATURE, bias),
    }
    for name, (sharpness, shift) in cases.items():
        scores = logits * sharpness + shift
        fits = [partial(scaling().fit, scores, labels) for scaling in (sv.TemperatureScaling, sv.VectorScaling)]
        temperature, vectors = median_seconds(fits, logits.device, rounds)
        yield table_row(name, figure(1000 * vectors), figure(vectors / temperature))
