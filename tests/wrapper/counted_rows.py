"""See which rows a calibration counts."""

import torch
import torch.distributed as dist
from torch import nn

import setvalued_torch as sv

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
    expected = sv.FBeta().fit(torch.tensor([row for share in shares for row in share]) / SHRINK)
    assert model.rule.fitted.state.target == expected.fitted.state.target
    return rows


def numbers_seen(loader, network=None, **options):
    return [int(number) for number, _ in outputs_seen(network or nn.Identity(), loader, **options)]
