"""Classifiers with strata, levels of difficulty, class counts, examples or a vector scaling, on made-up texts."""

import warnings

import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import setvalued_torch as sv
from tests.catalogue import draw, noise_for

TEXTS, TOKENS, CLASSES = 151, 8, 10
MODELS = {
    "strata": lambda: (sv.AverageError(0.2, per_stratum=3), None),
    "aps by stratum": lambda: (sv.APS(0.2, per_stratum=3), sv.TemperatureScaling()),
    "difficulty": lambda: (sv.AverageError(0.2, per_difficulty=3), sv.TemperatureScaling()),
    "counts": lambda: (sv.AverageSize(2, class_counts=range(1, CLASSES + 1)), None),
    "examples": lambda: (sv.AverageError(0.2, unit="example", guarantee="pac"), sv.TemperatureScaling()),
    "vector": lambda: (sv.AverageError(0.2), sv.VectorScaling()),
    "unfamiliar": lambda: (sv.APS(0.2, unfamiliar_share=0.1), sv.TemperatureScaling()),
    "unfamiliar by stratum": lambda: (sv.AverageError(0.2, unfamiliar_share=0.1, per_stratum=3), None),
    "selective": lambda: (sv.SelectiveError(0.4), sv.VectorScaling()),
    "selective by stratum": lambda: (sv.SelectiveError(0.55, per_stratum=3), sv.TemperatureScaling()),
}


def new_model(name):
    rule, scaling = MODELS[name]()
    return sv.SetValuedClassifier(nn.Dropout(0.5), rule, scaling=scaling)


def texts(count=TEXTS, seed=0):
    """Logits that are biased by class and too sure in some strata, their labels, and a stratum for each text."""
    logits, labels = draw(count * TOKENS, CLASSES, seed)
    strata = torch.arange(count) % 3
    logits = logits.view(count, TOKENS, CLASSES) * (1 + strata[:, None, None]) + torch.arange(CLASSES) / 2
    return logits, labels.view(count, TOKENS), strata


def calibrated(model, seed=0, rank=None):
    dataset = TensorDataset(*texts(seed=seed)[: 3 if has_strata(model) else 2])
    loader = DataLoader(dataset, 32, sampler=None if rank is None else DistributedSampler(dataset, 2, rank))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "SelectiveError counts every row")  # These made-up tokens are independent.
        return model.calibrate(loader, sync=rank is not None, progress=False)


def has_strata(model):
    return bool(getattr(model.rule, "per_stratum", None))


def request(model, count):
    """New texts, as the keywords of a call."""
    logits, _, strata = texts(count, seed=100 + count)
    return {"inputs": logits} | noise_for(model.rule, count, TOKENS) | ({"strata": strata} if has_strata(model) else {})
