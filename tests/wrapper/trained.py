"""Small models to train, save and load."""

from functools import partial

import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import RULES, draw, noise_for, seeded

INPUTS, LABELS = draw(600)
KINDS = {name: RULES[name] for name in ("top-k", "average-error", "per-class", "raps-tuned")}
KINDS["by difficulty"] = partial(sv.APS, 0.2, per_difficulty=2)
"""A rule for each kind of state. The last also gets a vector scaling."""


def new_network(seed=0):
    """Nearly right about `LABELS`. Its weights come through a cast to half precision unchanged."""
    network = nn.Sequential(nn.Linear(10, 10, bias=False), nn.Dropout(0.1))
    with torch.no_grad():
        network[0].weight.copy_(torch.eye(10) + torch.randint(-8, 9, (10, 10), generator=seeded(seed)) / 64)
    return network


def new_model(new_rule, seed=0):
    scaling = sv.VectorScaling() if new_rule is KINDS["by difficulty"] else None
    return sv.SetValuedClassifier(new_network(seed), new_rule(), "fit", scaling=scaling)


def calibrated(model, rows=600):
    return model.calibrate([(INPUTS[:rows], LABELS[:rows])], progress=False)


def answers(model):
    """All that a fit decides."""
    threshold = model.rule.threshold
    sets = model(INPUTS, **noise_for(model.rule, len(INPUTS)))
    return sets.tolist(), model.temperature, threshold.tolist() if torch.is_tensor(threshold) else threshold
