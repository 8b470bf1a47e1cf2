"""What `setvalued predict` gives: each row's set with its names, as text, JSON Lines or CSV."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TextIO

from torch import Tensor

from setvalued_torch.errors import printable
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.files.outputs import csv_cell
from setvalued_torch.kernels.arithmetic import logits_of, probabilities_of
from setvalued_torch.kernels.multilabel import binary_logits
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.classifier import SetValuedClassifier

_BLOCK_ENTRIES = 2**19
FORMAT_VERSION = 1


class SetMember(NamedTuple):
    class_index: int
    name: str | None
    probability: float


class PredictedSet(NamedTuple):
    row: int
    file: str | None
    labels: list[SetMember]
    left_out: SetMember | None = None
    """The most probable label that is not in the set."""
    is_unfamiliar: bool | None = None
    """None if the rule does not look for unfamiliar inputs."""


class ScoredRows(NamedTuple):
    """The rows to predict sets for, from a score file or from images."""

    scores: Tensor
    from_logits: bool
    files: Sequence[str] | None
    class_names: Sequence[str] | None


def predicted_sets(model: SetValuedClassifier, scored: ScoredRows, strata: Tensor | None) -> Iterator[PredictedSet]:
    scores, from_logits, files, names = scored

    def member(index: int, probability: float) -> SetMember:
        return SetMember(index, names[index] if names else None, probability)

    def rows_of(block: Prediction) -> Iterator[tuple[list[SetMember], SetMember | None, bool | None]]:
        marks = [None] * len(block.sets) if block.is_unfamiliar is None else block.is_unfamiliar.tolist()
        chances, indices = (part.tolist() for part in block.probabilities.masked_fill(block.sets, -1).max(1))
        sets = block.labels(range(scores.shape[1]))
        for pairs, index, chance, mark in zip(sets, indices, chances, marks, strict=True):
            yield [member(*pair) for pair in pairs], member(index, chance) if chance >= 0 else None, mark

    blocks = block_predictions(model, scores, from_logits, strata)
    for row, found in enumerate(each for _, block in blocks for each in rows_of(block)):
        yield PredictedSet(row, files[row] if files else None, *found)


def converted_for_rule(scores: Tensor, from_logits: bool, rule: Rule) -> Tensor:
    """The scores as logits or as probabilities, whichever the rule was fitted on."""
    if from_logits == rule.from_logits:
        return scores
    rule.fit_spec.check_source(from_logits)
    if from_logits:
        return probabilities_of(scores, from_logits, rule.multilabel)
    return (binary_logits if rule.multilabel else logits_of)(scores, from_logits)


def prediction_of(model: SetValuedClassifier, scores: Tensor, from_logits: bool, strata: Tensor | None) -> Prediction:
    scores = converted_for_rule(scores, from_logits, model.rule)
    return model.predict(scores) if strata is None else model.predict(scores, strata=strata)


def block_predictions(
    model: SetValuedClassifier, scores: Tensor, from_logits: bool, strata: Tensor | None
) -> Iterator[tuple[slice, Prediction]]:
    """A block of rows at a time. `strata` is a number for each row, or a single number for all of them."""
    step = max(1, _BLOCK_ENTRIES // scores.shape[1])
    for start in range(0, len(scores), step):
        rows = slice(start, start + step)
        own = None if strata is None else strata.expand(len(scores))[rows]
        yield rows, prediction_of(model, scores[rows], from_logits, own)


def write_text(sets: Iterable[PredictedSet], stream: TextIO) -> None:
    """A label that was left out is shown where a reader would miss it: if the set has none as probable."""
    for row, file, labels, left_out, is_unfamiliar in sets:
        nothing = "(unfamiliar input)" if is_unfamiliar else "(empty set)"
        line = f"{file or f'row {row}'}: {', '.join(map(_as_text, labels)) or nothing}"
        if left_out and (not labels or left_out.probability > labels[0].probability):
            line += f"; left out: {_as_text(left_out)}"
        print(printable(line), file=stream)


def _as_text(label: SetMember) -> str:
    return f"{label.class_index if label.name is None else label.name} ({label.probability:.3g})"


def write_json_lines(sets: Iterable[PredictedSet], stream: TextIO) -> None:
    for row, file, labels, _, is_unfamiliar in sets:
        members = [{"class": index, "name": name, "probability": _rounded(chance)} for index, name, chance in labels]
        entry = {"format_version": FORMAT_VERSION, "row": row, "file": file, "set": members}
        print(json.dumps(entry | _mark(is_unfamiliar)), file=stream)


def _mark(is_unfamiliar: bool | None) -> dict[str, bool]:
    """Only a rule with `unfamiliar_share` adds this key or column."""
    return {} if is_unfamiliar is None else {"unfamiliar": is_unfamiliar}


def write_csv(sets: Iterable[PredictedSet], stream: TextIO) -> None:
    """One line for each label of each set. An empty set has a line too, so that no row goes missing."""
    writer = csv.writer(stream, lineterminator="\n")
    for row, file, labels, _, is_unfamiliar in sets:
        mark = _mark(is_unfamiliar)
        if row == 0:  # The heading waits for the first set, so that an error in the input leaves no output.
            writer.writerow(("row", "file", "size", "class", "name", "probability", *mark))
        start = (row, csv_cell(file), len(labels))
        lines: list[tuple[object, ...]] = [
            (*start, index, csv_cell(name), _rounded(chance)) for index, name, chance in labels
        ]
        writer.writerows((*line, *map(int, mark.values())) for line in lines or [(*start, "", "", "")])


Writer = Callable[[Iterable[PredictedSet], TextIO], None]
WRITERS: dict[str, Writer] = {"text": write_text, "jsonl": write_json_lines, "csv": write_csv}


def _rounded(probability: float) -> float:
    """Rounded to the seven digits that float32 holds."""
    return float(f"{probability:.7g}")
