"""The set of each row of scores, with names, a block of rows at a time."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.rules.aps import APS
from setvalued_torch.study.rule_flags import library_messages
from setvalued_torch.wrapper.classifier import SetValuedClassifier

_BLOCK_ENTRIES = 2**19


class Label(NamedTuple):
    class_index: int
    name: str | None
    probability: float


class Answer(NamedTuple):
    row: int
    file: str | None
    labels: list[Label]


class Scored(NamedTuple):
    """Rows to answer, from a score file or from images."""

    scores: Tensor
    from_logits: bool
    files: Sequence[str] | None
    class_names: Sequence[str] | None


def answers(model: SetValuedClassifier, scored: Scored) -> Iterator[Answer]:
    rule, (scores, from_logits, files, names) = model.rule, scored
    noise = row_noise(scores, rule.seed) if isinstance(rule, APS) and rule.randomized else None
    step = max(1, _BLOCK_ENTRIES // scores.shape[1])
    for start in range(0, len(scores), step):
        block = scores[start : start + step]
        if from_logits != rule.from_logits:
            block = block.softmax(-1) if from_logits else block.log()
        with library_messages():
            prediction = model.predict(block, noise=None if noise is None else noise[start : start + step])
        if names is not None and len(names) != scores.shape[1]:
            raise ValueError(f"there are {len(names)} class names for {scores.shape[1]} classes; give one for each.")
        for row, pairs in enumerate(prediction.labels(range(scores.shape[1])), start):
            labels = [Label(index, names[index] if names else None, probability) for index, probability in pairs]
            yield Answer(row, files[row] if files else None, labels)


def row_noise(scores: Tensor, seed: int) -> Tensor:
    """A uniform number for each row, from a hash of its scores and of how often they came before.

    The rule's own draws would start afresh in every command. Run on one image at a time, it would then use
    the same number for all of them, and lose its guarantee.
    """
    seen: Counter[bytes] = Counter()
    noise = np.empty(len(scores), dtype=np.float32)
    for row, values in enumerate(scores.numpy()):
        content = hashlib.sha256(values.astype("<f4").tobytes()).digest()
        digest = hashlib.sha256(content + f"{seed} {seen[content]}".encode()).digest()
        noise[row] = int.from_bytes(digest[:3]) / 2**24
        seen[content] += 1
    return torch.from_numpy(noise)
