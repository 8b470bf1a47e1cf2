"""A calibration file tells its network's weights from others, whatever their device, precision or wrapping."""

import copy
import json

import pytest
import torch
from torch import nn

from tests.catalogue import seeded
from tests.wrapper.fingerprints import differs, fingerprint_of

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # from inside torch


def new_network(seed=0):
    network = nn.Sequential(nn.Conv2d(3, 64, 3), nn.BatchNorm2d(64), nn.Flatten(), nn.Linear(64, 1000))
    network.register_buffer("cache", torch.ones(3), persistent=False)
    generator = seeded(seed)
    for weight in network.parameters():
        nn.init.normal_(weight, std=0.05, generator=generator)
    return network.eval()


NETWORK, IMAGES = new_network(), torch.randn(4, 3, 3, 3, generator=seeded(1))
SAVED = fingerprint_of(NETWORK)


def with_half_convolution(network):
    network[0].half()
    return network


def with_longer_cache(network):
    network.cache = torch.zeros(9)
    return network


@pytest.mark.parametrize(
    "change",
    [
        nn.Module.half,
        nn.Module.bfloat16,
        nn.Module.double,
        nn.Module.train,
        nn.DataParallel,
        with_half_convolution,
        with_longer_cache,
        lambda network: network.half().float(),
        lambda network: network.to(memory_format=torch.channels_last),
        lambda network: nn.Sequential(network, nn.Softmax(-1)),
        pytest.param(lambda network: torch.compile(network, backend="eager"), marks=pytest.mark.slow),
        pytest.param(lambda network: torch.export.export(network, (IMAGES,)).module(), marks=pytest.mark.slow),
        pytest.param(nn.Module.cuda, marks=pytest.mark.cuda),
    ],
)
def test_the_same_weights_in_another_form(change):
    changed = change(copy.deepcopy(NETWORK))
    assert fingerprint_of(changed) is not None
    assert not differs(SAVED, changed)
    assert not differs(fingerprint_of(changed), NETWORK)
    assert differs(fingerprint_of(new_network(1)), changed)


def test_casts_to_different_halves():
    saved = fingerprint_of(new_network().half())
    assert not differs(saved, new_network().bfloat16())
    assert differs(saved, new_network(1).bfloat16())


def one_small_step(network):
    optimizer = torch.optim.Adam(network[3].parameters(), lr=1e-5)
    nn.functional.cross_entropy(network(IMAGES), torch.arange(4)).backward()
    optimizer.step()


@pytest.mark.parametrize(
    "change",
    [one_small_step, lambda network: network.train()(IMAGES), lambda network: network[3].weight.data[617].mul_(1.1)],
    ids=["head", "statistics", "one class"],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_little_training_shows(change, dtype):
    network = copy.deepcopy(NETWORK)
    change(network)
    assert differs(SAVED, network.to(dtype))


@pytest.mark.parametrize(
    "new",
    [
        nn.Identity,
        lambda: nn.LazyLinear(3),
        lambda: new_network().to("meta"),
    ],
    ids=["no weights", "lazy", "meta"],
)
def test_weights_that_cannot_be_read_are_not_judged(new):
    assert fingerprint_of(new()) is None
    assert not differs(SAVED, new())
    assert not differs(None, NETWORK)


def test_it_is_small_and_the_same_in_every_release():
    assert len(json.dumps(SAVED)) < 400
    network = nn.Linear(100, 100)
    network.load_state_dict({"weight": torch.arange(10_000).view(100, 100) / 7 - 99, "bias": torch.arange(100) / 3})
    assert fingerprint_of(network)["parameters"] == {
        "count": 2,
        "bfloat16": "e4e39c68b171",
        "float16": "3e09905f1028",
        "signs": "aee646c63e73",
    }
    assert differs("something else", network)
