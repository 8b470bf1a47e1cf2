"""One small out-of-fold sample, and ways to write and read it."""

from pathlib import Path

import numpy as np
import pandas as pd

from setvalued_torch.files import score_file
from setvalued_torch.files.class_order import ClassList
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.inputs.classes import Classes

_random = np.random.default_rng(0)
N = 200
CLASSES = ["cat", "dog", "fox"]
TRUTH = _random.integers(3, size=N)
WORDS = np.array(CLASSES)[TRUTH]
SCORES = {"logits": _random.normal(size=(N, 3)) + 2.5 * np.eye(3)[TRUTH]}
SCORES["probabilities"] = np.exp(SCORES["logits"]) / np.exp(SCORES["logits"]).sum(axis=1, keepdims=True)
BEST = SCORES["logits"].argmax(axis=1)
IDS = _random.permutation(N) + 1000
SHUFFLE = _random.permutation(N)
NOISE = _random.normal(size=N)


def read_scores(path, kind=None, labels_path=None, class_names_path=None, *, fitted=None, **options):
    """`fitted` has the class names of a calibration, and is empty for a calibration without names."""
    paths = (file and Path(file) for file in (labels_path, class_names_path))
    classes = None if fitted is None else ClassList(Classes(fitted), Path("fitted.json"))
    return score_file.read_scores(Path(path), ReadingOptions(kind, *paths, **options), fitted=classes)


def table(kind="probabilities", heading="{name}", **others):
    headings = [heading.format(name=name, index=index) for index, name in enumerate(CLASSES)]
    return pd.DataFrame(SCORES[kind], columns=headings).assign(**others)


def saved(frame, name="scores.csv", **options):
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_csv(name, **{"index": False} | options)
    return Path(name)


def npz(**arrays):
    np.savez("scores.npz", **arrays)
    return Path("scores.npz")


def text(content, name="scores.csv"):
    Path(name).write_text(content, encoding="utf-8")
    return Path(name)


def assert_is_the_table(read, labels=TRUTH):
    np.testing.assert_allclose(read.scores, SCORES["logits" if read.from_logits else "probabilities"], rtol=1e-6)
    assert read.labels is None if labels is None else read.labels.tolist() == labels.tolist()
