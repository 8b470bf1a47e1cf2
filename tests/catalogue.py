"""One of each rule, and scores to try them on."""

import json
import re
import tempfile
from functools import partial
from pathlib import Path

import pytest
import torch

import setvalued_torch as sv

FORMULATIONS = {
    "top-k": partial(sv.TopK, 3),
    "penalized": partial(sv.Penalized, 0.07),
    "pointwise-error": partial(sv.PointwiseError, 0.13, 0.02),
    "average-size": partial(sv.AverageSize, 2.5),
    "average-error": partial(sv.AverageError, 0.1),
    "f-beta": partial(sv.FBeta, 1.5),
    "hybrid-size": partial(sv.AverageSize, 2.5, max_size=4),
    "hybrid-error": partial(sv.AverageError, 0.1, max_pointwise_error=0.31),
    "error-and-cap": partial(sv.AverageError, 0.45, max_size=6),
    "size-and-floor": partial(sv.AverageSize, 6, max_pointwise_error=0.61),
}
VARIANTS = {
    "min-size": partial(sv.AverageSize, 2.5, min_size=2),
    "pac": partial(sv.AverageError, 0.2, guarantee="pac", min_size=1),
    "per-class": partial(sv.AverageError, 0.3, per_class=True),
    "aps": partial(sv.APS, 0.1),
    "aps-fixed": partial(sv.APS, 0.2, randomized=False, min_size=1),
    "aps-per-class": partial(sv.APS, 0.3, per_class=True),
    "raps": partial(sv.RAPS, 0.1, penalty=0.05, k_reg=2),
    "raps-tuned": partial(sv.RAPS, 0.1),
    "raps-per-class": partial(sv.RAPS, 0.3, penalty=0.01, k_reg=1, per_class=True),
}
RULES = FORMULATIONS | VARIANTS

every_rule = pytest.mark.parametrize("new_rule", RULES.values(), ids=RULES)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def draw(rows, classes=10, seed=0, scale=2.0, ties=False):
    """Logits, and labels drawn from their softmax."""
    generator = seeded(seed)
    logits = torch.randn(rows, classes, generator=generator) * scale
    if ties:
        logits = logits.round()
    return logits, torch.multinomial(logits.softmax(-1), 1, generator=generator).squeeze(-1)


def noise_for(rule, *shape):
    """The keyword that makes a randomised rule repeatable."""
    return {"noise": torch.rand(shape, generator=seeded(7))} if getattr(rule, "randomized", False) else {}


def sets_of(rule, scores):
    return rule(scores, **noise_for(rule, *scores.select(rule.dim, 0).shape))


def members(mask):
    return set(mask.nonzero().flatten().tolist())


def same_state(first, second):
    first, second = first.state_dict(), second.state_dict()
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def stored_fit(rule):
    """The "fitted" entry of the calibration file, with infinite numbers as floats."""
    with tempfile.TemporaryDirectory() as folder:
        rule.save_calibration(path := Path(folder) / "calibration.json")
        return json.loads(re.sub(r'"(-?)inf"', r"\1Infinity", path.read_text()))["fitted"]


def use_portable_kernels(monkeypatch):
    monkeypatch.setenv("SETVALUED_KERNELS", "portable")
