"""RepVGG on CIFAR-100: fitted on the first 5,000 rows, and measured on the rest."""

import numpy as np
import pytest
import torch
from mapie.classification import SplitConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin

import setvalued_torch as sv
from tests import reference


@pytest.mark.parametrize(
    ("rule", "threshold", "error", "size"),
    [
        (sv.TopK(5), None, 0.0652, 5.0000),
        (sv.Penalized(0.05), 0.05, 0.1352, 1.5572),
        (sv.PointwiseError(0.1), None, 0.0524, 10.3282),
        (sv.FBeta(1.0), 0.420261, 0.2628, 0.8720),
        (sv.AverageSize(2.0), 0.0265458, 0.1000, 2.0390),
        (sv.AverageSize(2.0, max_size=5), 0.0207210, 0.0994, 2.0092),
        (sv.AverageSize(5.0, max_pointwise_error=0.3), 0.00692360, 0.0424, 5.1204),
        (sv.AverageError(0.1), 0.0313795, 0.1094, 1.8838),
        (sv.AverageError(0.1, guarantee="plugin"), 0.0314610, 0.1094, 1.8820),
        (sv.AverageError(0.1, guarantee="pac", delta=0.05), 0.0267124, 0.1004, 2.0342),
        (sv.AverageError(0.1, max_size=5), 0.0288809, 0.1086, 1.8558),
        (sv.AverageError(0.1, max_pointwise_error=0.3), 0.0822627, 0.0996, 3.3692),
    ],
    ids=repr,
)
def test_known_answers(rule, threshold, error, size, cifar100, path):
    logits, labels = cifar100
    result = sv.evaluate(rule.fit(logits[:5000], labels[:5000])(logits[5000:]), labels[5000:])
    assert rule.threshold == (threshold and pytest.approx(threshold, rel=3e-6))
    assert (result.error, result.mean_size) == (error, size)


@pytest.mark.parametrize("scores", ["cifar100", "imagenet"])
@pytest.mark.parametrize(
    "rule", [sv.APS(0.1, randomized=False), sv.RAPS(0.1, penalty=0.01, k_reg=5, randomized=False)], ids=repr
)
def test_deterministic_aps_and_raps_equal_the_float64_reference(rule, scores, request, path):
    logits, labels = request.getfixturevalue(scores)
    half = len(labels) // 2
    expected = reference.sets(rule, logits[half:], reference.threshold(rule, logits[:half], labels[:half]))
    exact = rule.fit(logits[:half].double(), labels[:half])(logits[half:].double())
    assert np.array_equal(exact, expected)
    assert torch.equal(rule.fit(logits[:half], labels[:half])(logits[half:]), exact)


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    def fit(self, probabilities, _):
        self.classes_ = np.arange(probabilities.shape[1])
        return self

    def predict_proba(self, probabilities):
        return probabilities

    def predict(self, probabilities):
        return probabilities.argmax(1)


@pytest.mark.filterwarnings("ignore::UserWarning:mapie")
@pytest.mark.parametrize("name", ["cifar100_repvgg", "imagenet_resnet50", "cifar10", "mnist", "20news"])
@pytest.mark.parametrize("error", [0.02, 0.1])
def test_average_error_gives_the_sets_of_mapie_lac(name, error, data_dir):
    with np.load(data_dir / f"scores/{name}.npz") as file:
        labels = file["labels"]
        scores = (
            torch.tensor(file["logits"]).double().softmax(-1).numpy() if "logits" in file else file["probabilities"]
        )
    scores = scores.astype(np.float64)
    fit, test = slice(0, None, 2), slice(1, None, 2)
    peer = SplitConformalClassifier(GivenProbabilities().fit(scores, labels), 1 - error, "lac", prefit=True)
    theirs = peer.conformalize(scores[fit], labels[fit]).predict_set(scores[test])[1][..., 0]
    ours = sv.AverageError(error, from_logits=False).fit(scores[fit], labels[fit])(scores[test])
    assert np.array_equal(ours, theirs)
