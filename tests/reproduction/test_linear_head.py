import pytest
import torch

from setvalued_torch.images.network import Network
from setvalued_torch.reproduction.linear_head import without_head
from tests.pictures import seeded_model


def network_of(name):
    return Network(seeded_model(name, num_classes=5), None, name, "seeded", False, 5)


def test_the_features_are_what_the_last_layer_took():
    network, inputs = network_of("mobilenet_v3_small"), torch.ones(1, 3, 32, 32)
    backbone = without_head(network)
    features = backbone.module(inputs)
    assert features.shape == (1, backbone.n_outputs) == (1, 1024)
    assert torch.equal(network.module.classifier[-1](features), network.module(inputs))


def test_a_network_without_a_linear_head_is_refused():
    with pytest.raises(ValueError, match="squeezenet1_1 does not end in a linear layer"):
        without_head(network_of("squeezenet1_1"))
