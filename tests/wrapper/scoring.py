"""Run `scored_batches` with the arguments that most tests leave alone."""

import torch
from torch import nn

from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.wrapper.loaders import scored_batches


def scored(network, loader, *, sync=False, unpack=None, dim=-1, needs_labels=False, needs_strata=False):
    batches = scored_batches(
        network,
        loader,
        classifier=nn.Sequential(network),
        unpack=unpack,
        select_logits=None,
        dim=dim,
        ignore_index=-100,
        needs_labels=needs_labels,
        needs_strata=needs_strata,
        ranks=Ranks(sync),
        progress=False,
    )
    with Ranks(sync).failing_together():
        return list(batches)


def numbered(count):
    """Samples of two logits, the first of which is the sample's number."""
    return torch.stack([torch.arange(count), torch.zeros(count)], 1).float()


def numbers_seen(loader, network=None, **options):
    batches = scored(network or nn.Identity(), loader, **options)
    return [int(number) for batch in batches for number in batch.scores[..., 0].flatten()]
