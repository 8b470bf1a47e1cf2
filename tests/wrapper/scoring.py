"""See which rows a calibration counts, and which weights a calibration file remembers."""

import json
import tempfile
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw, same_state

SHRINK = 32  # so that softmax does not round the probabilities of numbered samples to 0 and 1


def numbered(count):
    """Samples of two logits, the first of which is the sample's number."""
    return torch.stack([torch.arange(count), torch.zeros(count)], 1).float()


def outputs_seen(network, loader, *, sync=False, **options):
    """The rows that the network gave this rank in a calibration. Fails unless the fit is that of all ranks' rows."""
    rows = []

    def recorded(output):
        rows.extend(output.flatten(0, -2).tolist())
        return output / SHRINK

    # The threshold of FBeta depends on every row, and needs no labels.
    model = sv.SetValuedClassifier(network, sv.FBeta(), select_logits=recorded)
    model.calibrate(loader, sync=sync, progress=False, **options)
    shares = [rows] * (dist.get_world_size() if sync else 1)
    if sync:
        dist.all_gather_object(shares, rows)
    assert same_state(model.rule, sv.FBeta().fit(torch.tensor([row for share in shares for row in share]) / SHRINK))
    return rows


def numbers_seen(loader, network=None, **options):
    return [int(number) for number, _ in outputs_seen(network or nn.Identity(), loader, **options)]


def _calibration_of(network):
    with tempfile.TemporaryDirectory() as folder:
        sv.SetValuedClassifier(network, sv.FBeta().fit(draw(20)[0])).save_calibration(file := Path(folder, "file"))
        return json.loads(file.read_text())


def fingerprint_of(network):
    """As a calibration file holds it."""
    return _calibration_of(network).get("network")


def differs(fingerprint, network):
    """Whether a calibration file with this fingerprint warns of other weights when it is loaded around the network."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sv.StaleFitWarning)
        (file := Path(folder, "file")).write_text(json.dumps(_calibration_of(nn.Identity()) | {"network": fingerprint}))
        sv.SetValuedClassifier.from_calibration(network, file)
    return any(warning.category is sv.StaleFitWarning for warning in caught)
