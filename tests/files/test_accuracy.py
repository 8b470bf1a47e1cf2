import numpy as np

from setvalued_torch.files.logits_file import Accuracy


def test_accuracy_agrees_with_a_stable_sort_over_uneven_batches():
    generator = np.random.default_rng(0)
    logits, labels = generator.integers(0, 4, (200, 12)).astype(np.float32), generator.integers(0, 12, 200)
    accuracy = Accuracy()
    for part in (slice(0, 7), slice(7, 200)):
        accuracy.add(logits[part], labels[part].tolist())
    hits = np.argsort(-logits, axis=1, kind="stable") == labels[:, None]
    assert (accuracy.top1, accuracy.top5) == (hits[:, 0].mean(), hits[:, :5].any(1).mean())
