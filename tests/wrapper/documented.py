"""The Lightning module of docs/training.md, read from that page."""

import functools
import re
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.metrics import SetError, SetSize
from tests.catalogue import draw
from tests.wrapper.trained import new_network

TRAINING, CALIBRATION, TEST = (DataLoader(TensorDataset(*draw(500, seed=seed)), 50) for seed in range(3))
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@functools.cache
def _module_class():
    page = (Path(__file__).parents[2] / "docs/training.md").read_text()
    names = {each.__name__: each for each in (torch, DataLoader, MetricCollection, SetError, SetSize)} | {"sv": sv}
    exec(re.search(r"^import contextlib\n\nimport lightning\n.*?(?=^```)", page, re.MULTILINE | re.DOTALL)[0], names)
    return names["Module"]


def new_module(new_rule, *more_layers):
    network = new_network().extend(more_layers)
    network[0].weight.data.div_(8).sub_(torch.eye(10) / 8)  # no better than chance
    return _module_class()(network, new_rule(), CALIBRATION.dataset)


def fitted_afresh(network, new_rule):
    return sv.SetValuedClassifier(network, new_rule()).calibrate(CALIBRATION, progress=False)
