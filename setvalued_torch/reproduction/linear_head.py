"""Fit a new last layer on the features of a pretrained network."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import nn

from setvalued_torch.images.network import Network


def without_head(network: Network) -> Network:
    """A copy of the network that gives the features which its last layer would take."""
    if network.kept_outputs is not None:
        raise ValueError("a new head replaces the network's classes; leave out --classes.")
    module = copy.deepcopy(network.module)
    heads = [
        (name, layer)
        for name, layer in module.named_modules()
        if isinstance(layer, nn.Linear) and layer.out_features == network.n_outputs
    ]
    if not heads:
        raise ValueError(f"{network.model} does not end in a linear layer; choose a --model that does.")
    for name, _ in heads:  # Distilled and Inception networks have more than one.
        module.set_submodule(name, nn.Identity())
    return replace(network, module=module, n_outputs=heads[-1][1].in_features, class_names=None)


def fit_head(features: np.ndarray, labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a logistic regression, and return the map from features to logits. Every class needs a row."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    # A logit sums over all standardised features, so the penalty grows with their number, to keep one scale.
    regression = LogisticRegression(alpha=features.shape[1] / 100, max_iter=1000)
    model = make_pipeline(StandardScaler(), regression).fit(features, labels)

    def logits(features: np.ndarray) -> np.ndarray:
        scores = model.decision_function(features)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores

    return logits
