"""A fit warns of labels that number the classes in another way than the scores, and of no others."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.inputs.plausibility import ScoreWatch

SCORE_FILES = ["imagenet_resnet50", "cifar100_repvgg", "mnist", "20news", "cifar10", "agnews_gpt2", "mmlu_llama"]


def suspicion(scores, labels, names=None, block=10**9):
    """The text of the `LabelWarning` of a fit from a stream, or None if there is none."""
    rule, blocks = sv.AverageError(0.5, guarantee="plugin"), torch.arange(len(labels)).split(block)
    scores, labels = torch.as_tensor(scores), torch.as_tensor(labels).long()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", sv.ScoreKindWarning)  # only the order of a row's scores matters here
        warnings.simplefilter("always", sv.LabelWarning)
        for rows in blocks:
            if names is None:
                rule.update(scores[rows], labels[rows])
            else:
                rule.update(pd.DataFrame(scores[rows].numpy(), columns=names), [names[at] for at in labels[rows]])
        rule.finalize()
    return "".join(str(warning.message) for warning in caught) or None


def suspicion_without_a_fit(scores, labels):
    """For the tests that try thousands of samples, which fits would make twenty times as slow."""
    watch = ScoreWatch(from_logits=False)
    watch.add(torch.as_tensor(scores), torch.as_tensor(labels).long())
    return watch.order(None)


def sure_of(best, n_classes):
    return np.eye(n_classes, dtype=np.float32)[best]


@pytest.mark.parametrize("rows", [60, 1000])
def test_a_shift_by_one_is_named(imagenet, rows):
    logits, labels = (values[:rows] for values in imagenet)
    with_background = torch.cat([torch.full((rows, 1), -9.0), logits], dim=1)
    assert "if 1 is added to each" in suspicion(with_background, labels)
    present = labels < 999
    assert "if 1 is subtracted from each" in suspicion(logits[present].bfloat16(), labels[present] + 1, block=7)
    assert "if 1 is subtracted from each" in suspicion(logits.softmax(1), (labels + 1) % 1000)


def test_a_shift_is_seen_in_the_first_rows_of_sorted_classes(cifar100):
    logits, labels = cifar100
    rows = torch.cat([(labels == 0).nonzero()[:40, 0], (labels == 1).nonzero()[:20, 0]])
    assert "subtracted" in suspicion(logits[rows], labels[rows] + 1, block=1)


@pytest.mark.parametrize(
    ("names", "trained", "words"),
    [
        (list(map(str, range(12))), sorted(map(str, range(12))), "scores follow the class names sorted as text"),
        (sorted(map(str, range(12))), list(map(str, range(12))), "scores follow the class names sorted as numbers"),
        (["type0", "type1", "type10", "type2"], ["type0", "type1", "type2", "type10"], "sorted naturally"),
        (["fox", "dog", "emu", "cat"], ["cat", "dog", "emu", "fox"], "scores follow the class names sorted as text"),
        (["-1", "-2", "0.5"], ["-2", "-1", "0.5"], "sorted as numbers"),
    ],
)
def test_another_order_of_the_names_is_named(names, trained, words):
    labels = np.sort(np.arange(60) % len(names))
    scores = sure_of([trained.index(names[label]) for label in labels], len(names))
    assert words in suspicion(scores, labels, names, block=1)
    assert suspicion(scores, scores.argmax(1), trained) is None


@pytest.mark.parametrize("first", [0, 1])
def test_numbers_sorted_as_text_are_noticed_without_names(first):
    as_text = np.argsort([str(number + first) for number in range(12)])
    numbers = np.arange(60) % 12
    assert f"labels follow the numbers {first} to" in suspicion(sure_of(as_text[numbers], 12), numbers)
    assert f"scores follow the numbers {first} to" in suspicion(sure_of(numbers, 12), as_text[numbers])


def test_two_swapped_classes():
    labels = np.arange(60) % 2
    assert "swapped" in suspicion(sure_of(1 - labels, 2), labels)


@pytest.mark.parametrize("name", SCORE_FILES)
def test_real_classifiers_are_left_in_peace(data_dir, name):
    with np.load(data_dir / f"scores/{name}.npz") as file:
        scores, labels = file["logits" if "logits" in file else "probabilities"], file["labels"]
    generator = np.random.default_rng(0)
    samples = [generator.choice(len(labels), size) for size in (10, 30, 60, 300) for _ in range(25)]
    samples += [np.argsort(labels, kind="stable")[:size] for size in (60, 500, None)]
    samples += [np.flatnonzero(labels == label) for label in np.unique(labels)[:100]]
    assert [found for rows in samples if (found := suspicion_without_a_fit(scores[rows], labels[rows]))] == []


def guessing(generator, n_classes, rows):
    return generator.integers(n_classes, size=(2, rows))


def biased(generator, n_classes, rows):
    """Labels and answers each favour classes of their own, and a few answers are right."""
    labels, best = (generator.choice(n_classes, rows, p=generator.dirichlet([0.2] * n_classes)) for _ in range(2))
    return labels, np.where(generator.random(rows) < generator.choice([0, 0.05]), labels, best)


def grading(generator, n_classes, rows):
    """Ordered classes, answered with noise and a lean to one side."""
    labels = generator.integers(n_classes, size=rows)
    lean, spread = generator.permutation([(0.5, 0.3), (-0.6, 0.6), (1, 1), (-2, 1), (3, 1.5)])[0]
    return labels, generator.normal(labels + lean, spread).round().clip(0, n_classes - 1).astype(int)


@pytest.mark.parametrize("classifier", [guessing, biased, grading])
def test_weak_but_honest_classifiers_are_left_in_peace(classifier):
    generator = np.random.default_rng(0)
    for n_classes in (2, 3, 5, 12, 100):
        for rows in (3, 20, 60, 200, 2000) * 20:
            labels, best = classifier(generator, n_classes, rows)
            assert suspicion_without_a_fit(sure_of(best, n_classes), labels) is None


def test_the_sample_is_bounded_and_spread_over_all_rows():
    names = ["a", "b", "c10", "c2"]
    labels = torch.arange(4).repeat_interleave(25_000)
    scores = torch.eye(4)[[0, 1, 3, 2]][labels]  # Only the second half shows the mistake.
    watch = ScoreWatch(from_logits=False)
    for start in range(0, len(labels), 1000):
        watch.add(scores[start : start + 1000], labels[start : start + 1000])
    stored = pickle.dumps(watch)
    assert len(stored) < 60_000
    assert "100% if the scores follow the class names sorted naturally" in pickle.loads(stored).order(names)


def test_no_rows_raise_no_suspicion():
    assert suspicion_without_a_fit(torch.empty(0, 5), torch.empty(0)) is None
