"""The set of each row of scores, with names, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from setvalued_torch.rules.prediction import Prediction
from setvalued_torch.rules.rule import Rule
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


def answers(model: SetValuedClassifier, scored: Scored, strata: Tensor | None) -> Iterator[Answer]:
    scores, from_logits, files, names = scored
    blocks = _predictions(model, scores, from_logits, strata)
    for row, pairs in enumerate(pairs for block in blocks for pairs in block.labels(range(scores.shape[1]))):
        labels = [Label(index, names[index] if names else None, probability) for index, probability in pairs]
        yield Answer(row, files[row] if files else None, labels)


def as_the_rule_takes(scores: Tensor, from_logits: bool, rule: Rule) -> Tensor:
    if from_logits == rule.from_logits:
        return scores
    return scores.softmax(-1) if from_logits else scores.log()


def _predictions(
    model: SetValuedClassifier, scores: Tensor, from_logits: bool, strata: Tensor | None
) -> Iterator[Prediction]:
    """`strata` has one for each row, or one for all."""
    step = max(1, _BLOCK_ENTRIES // scores.shape[1])
    for start in range(0, len(scores), step):
        block = as_the_rule_takes(scores[start : start + step], from_logits, model.rule)
        if strata is None:
            yield model.predict(block)
        else:
            yield model.predict(block, strata=strata.expand(len(scores))[start : start + step])
