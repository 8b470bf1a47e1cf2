import numpy as np
import pytest

from setvalued_torch.files.logits_file import DatasetRows
from setvalued_torch.images.label_check import LabelCheck


def check(best, labels, n_classes, guess=None):
    names = guess or [f"class {chr(0x4E00 + index)}" for index in range(n_classes)]
    checker = LabelCheck(DatasetRows(["file"] * len(labels), labels.tolist(), names), guess)
    for start in range(0, len(labels), 8):
        checker.add(1.0 * (best[start : start + 8, None] == np.arange(n_classes)), labels[start : start + 8].tolist())
    checker.finish(best)


def answers(labels, n_classes, accuracy, seed):
    generator = np.random.default_rng(seed)
    wrong = (labels + generator.integers(1, n_classes, len(labels))) % n_classes
    return np.where(generator.random(len(labels)) < accuracy, labels, wrong)


@pytest.mark.parametrize(
    ("labels", "accuracy"),
    [
        (np.arange(800) % 2, 0.58),
        (np.arange(800) % 100, 0.07),
        (np.repeat([0, 1], 200), np.repeat([0.4, 0.95], 200)),
        (np.repeat(range(20), [150] + [10] * 19), np.repeat([0, 0.9], [150, 190])),
    ],
    ids=["weak on two", "weak on a hundred", "the harder of two first", "a hopeless class first"],
)
@pytest.mark.parametrize("seed", range(5))
def test_a_weak_but_honest_network_runs_to_the_end(labels, accuracy, seed):
    n_classes = labels.max() + 1
    check(answers(labels, n_classes, accuracy, seed), labels, n_classes)


def test_a_weak_network_does_not_upset_a_right_guess_at_the_order():
    labels = np.arange(96) % 12
    for seed in range(20):
        check(answers(labels, 12, 0.25, seed), labels, 12, guess=list(map(str, range(12))))


def test_chance_is_refused_at_the_end_if_it_is_not_clear_before():
    labels = np.arange(120) % 3
    with pytest.raises(ValueError, match=r"top-1 is 33\.3% after 120 images, and chance is 33\.3%"):
        check(0 * labels, labels, 3)


def test_real_logits_pass_and_devkit_numbers_minus_one_stop_early(data_dir, imagenet):
    best, labels = imagenet[0].argmax(1).numpy(), imagenet[1].numpy()
    ground_truth = data_dir / "imagenet/labels/ILSVRC2012_devkit_t12/data/ILSVRC2012_validation_ground_truth.txt"
    check(best, labels, 1000)
    with pytest.raises(ValueError, match=r"after [12]\d\d images.*even minus 1"):
        check(best, np.loadtxt(ground_truth, dtype=int)[:1000] - 1, 1000)
