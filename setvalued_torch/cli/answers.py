"""The set of each row of scores, with names, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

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
    step = max(1, _BLOCK_ENTRIES // scores.shape[1])
    for start in range(0, len(scores), step):
        block = scores[start : start + step]
        if from_logits != rule.from_logits:
            block = block.softmax(-1) if from_logits else block.log()
        prediction = model.predict(block)
        for row, pairs in enumerate(prediction.labels(range(scores.shape[1])), start):
            labels = [Label(index, names[index] if names else None, probability) for index, probability in pairs]
            yield Answer(row, files[row] if files else None, labels)
