import numpy as np
import pytest

from setvalued_torch.files.accuracy import Accuracy


def test_accuracy_agrees_with_a_stable_sort_over_uneven_batches():
    generator = np.random.default_rng(0)
    logits, labels = generator.integers(0, 4, (200, 12)).astype(np.float32), generator.integers(0, 12, 200)
    accuracy = Accuracy(labels.tolist(), 12)
    for part in (slice(0, 7), slice(7, 200)):
        accuracy.add(logits[part], labels[part].tolist())
    hits = np.argsort(-logits, axis=1, kind="stable") == labels[:, None]
    assert (accuracy.top1, accuracy.top5) == (hits[:, 0].mean(), hits[:, :5].any(1).mean())


def test_one_hard_class_at_the_start_is_not_taken_for_chance():
    labels = [1] * 150 + list(range(2, 20))
    always_zero = np.eye(20)[[0] * len(labels)]
    accuracy = Accuracy(labels, 20)
    accuracy.add(always_zero[:150], labels[:150])
    accuracy.refuse_chance()
    accuracy.add(always_zero[150:], labels[150:])
    with pytest.raises(ValueError, match=r"top-1 is 0\.0% after 168 images, and chance is 5\.0%"):
        accuracy.refuse_chance()


def test_real_logits_pass_and_devkit_numbers_minus_one_do_not(data_dir, imagenet):
    logits, labels = imagenet[0][:104].numpy(), imagenet[1][:104].tolist()
    ground_truth = data_dir / "imagenet/labels/ILSVRC2012_devkit_t12/data/ILSVRC2012_validation_ground_truth.txt"
    shifted = [int(number) - 1 for number in ground_truth.read_text().split()[:104]]
    right, wrong = Accuracy(labels, 1000), Accuracy(shifted, 1000)
    right.add(logits, labels)
    right.refuse_chance()
    wrong.add(logits, shifted)
    with pytest.raises(ValueError, match="even minus 1"):
        wrong.refuse_chance()
