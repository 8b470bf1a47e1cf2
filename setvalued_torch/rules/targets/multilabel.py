"""Fit thresholds where a row has several true labels: to the missed share, the false share, or the mean size.

Each bound is a sum of one weight for each label that a threshold drops or admits, so one search finds them all.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.running_sum import MOST_HELD, Pairs, Weighted
from setvalued_torch.fitting.sample import GROUP, Columns, Sample, Summary
from setvalued_torch.fitting.selection import Cut
from setvalued_torch.fitting.state import AsNumber
from setvalued_torch.inputs.batch import Block
from setvalued_torch.kernels.multilabel import CERTAIN, admitting_thresholds, comparable
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.guarantee import ROUNDING, clear_of_ties
from setvalued_torch.rules.loss import Loss, false_share_loss
from setvalued_torch.rules.partitions import members_of
from setvalued_torch.rules.spec import RuleSpec, RuleState
from setvalued_torch.rules.targets.error import GroupFit, MeanError, warn_of_zeros
from setvalued_torch.rules.targets.fixed import FixedThreshold
from setvalued_torch.rules.targets.size import MeanSize

SUM_ROUNDING = 1 + 1e-10  # Shares such as thirds may add up to exactly the limit, which floats could overstep.
_NEIGHBOURS = 8  # enough to see whether a value is tied
_NO_FALSE_LABEL = (
    "No label is known to be false, so every set would hold all labels. Give a 0 for each label that is absent: a "
    "blank, NaN or the ignored value means that nobody checked it."
)


@dataclass(frozen=True)
class MissedShare(MeanError):
    """A missed label weighs one over the number of true labels that its input has in its group."""

    @property
    def needs_unseen_rows(self) -> bool:
        return False  # A temperature keeps the order of all scores, so it cannot change the sets.

    def summary(self, spec: RuleSpec) -> Summary:
        return Summary(("score", "siblings", GROUP), partial(_true_labels, spec), is_read_often=True)

    def fit(self, sample: Sample, spec: RuleSpec) -> RuleState:
        count, is_by_row = spec.partition.count(sample.classes), spec.counted_unit != "example"
        groups, totals = _by_group(sample, count)
        fits = []
        for labels, (inputs, beyond_cap) in zip(groups, totals.tolist(), strict=True):
            inputs = round(inputs)
            allowed = self.promise.misses_allowed(inputs) if is_by_row else self.promise.loss_allowed(inputs)
            found = -math.inf if allowed < 0 or not inputs else labels.first_excess(float(allowed) * SUM_ROUNDING)
            threshold = math.inf if found is None else _clear_of_ties(found, labels)
            fits.append(GroupFit(threshold, inputs, beyond_cap / max(1, inputs)))
        units = "positive rows" if is_by_row else "inputs with a true label"
        thresholds, rows = self.checked(fits, spec.partition, spec.bounds.max_size, units)
        if not spec.layout.from_logits:
            warn_of_zeros(thresholds, count, spec.partition)
        return replace(spec.blank, target=replace(self, threshold=thresholds, rows=rows))


def _true_labels(spec: RuleSpec, block: Block) -> Columns:
    rows, columns = (block.beside.labels == 1).nonzero().T
    groups, examples = spec.partition.key_of_labels(block, rows, columns), block.beside.examples
    inputs = rows if examples is None else examples[rows] - examples[:1]
    _, places, counts = (inputs << 32 | groups).unique(return_inverse=True, return_counts=True)
    scores = admitting_thresholds(block.scores, spec.recipe)[rows, columns]
    return {"score": scores, "siblings": counts.int()[places], GROUP: groups.int()}


def _by_group(sample: Sample, count: int) -> tuple[list[Weighted], np.ndarray]:
    """Each group's true labels, and its sums of weights: over all of them, and over those beyond the cap."""

    def read() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for block in sample:
            scores, siblings, groups = (block[name].cpu().numpy() for name in ("score", "siblings", GROUP))
            yield scores, 1 / siblings, groups

    def of_group(group: int) -> Iterator[Pairs]:
        return ((scores[groups == group], weights[groups == group]) for scores, weights, groups in read())

    totals, ranks = np.zeros((3, count)), sample.ranks
    for scores, weights, groups in read():
        totals += [np.bincount(groups, each, count) for each in (None, weights, weights * np.isneginf(scores))]
    totals = ranks.sum(totals)
    if totals[0].sum() > MOST_HELD:
        return [Weighted(partial(of_group, group), ranks, size) for group, size in enumerate(totals[0])], totals[1:].T
    # One reading then serves all groups, of which there may be thousands.
    blocks = list(read())
    scores, weights, groups = (ranks.concatenate([block[place] for block in blocks]) for place in range(3))
    held = ([(scores[own], weights[own])] for own in members_of(groups.astype(int), count))
    return [Weighted(pairs.copy, Ranks(sync=False), MOST_HELD) for pairs in held], totals[1:].T


def _clear_of_ties(value: float, among: Weighted) -> float:
    if not math.isfinite(value):
        return value
    return clear_of_ties(value, among.least_from(value - abs(value) * ROUNDING, _NEIGHBOURS)[0])


def _just_above(value: float) -> float:
    """So little above that no float32 in between matters, and so much that float32 does not round it back."""
    return value + max(abs(value) * ROUNDING / 4, torch.finfo(torch.float32).tiny)


@dataclass(frozen=True)
class FalseShare(MissedShare):
    """An admitted label weighs what it adds to its input's share of false labels. That is negative for a true one."""

    @property
    def loss(self) -> Loss:
        return false_share_loss(self.error)

    def summary(self, spec: RuleSpec) -> Summary:
        return Summary(("score", "gain", "inputs"), _gains, is_read_often=True)

    def fit(self, sample: Sample, spec: RuleSpec) -> RuleState:
        def read() -> Iterator[Pairs]:
            return ((-block["score"].cpu().numpy(), block["gain"].numpy()) for block in sample)

        if not sample.ranks.sum(any(block["gain"].any() for block in sample)):  # The first false label has a gain.
            raise ValueError(_NO_FALSE_LABEL)
        inputs = sample.ranks.sum(sum(int(block["inputs"]) for block in sample))
        labels, threshold = Weighted(read, sample.ranks, sample.entries), math.inf
        if (allowed := self.promise.loss_allowed(inputs)) < 0:
            text = f"$error= with $delta= needs at least {self.promise.rows_needed()} inputs, and there are {inputs}"
            warn(
                Message(f"{text}, so every set is empty. Add inputs or raise $error.", **self.keywords()),
                GuaranteeWarning,
            )
        elif (failing := labels.first_excess(float(allowed) * SUM_ROUNDING)) is None:
            threshold = -math.inf
        else:
            threshold = max(_just_above(-failing), -_clear_of_ties(failing, labels))
            if labels.least_from(-math.inf, 1)[0][0] > -threshold:
                text = "Even the highest scores are false too often for $error=, so every set is empty. Raise $error."
                warn(Message(text, error=self.error), GuaranteeWarning)
        return replace(spec.blank, target=replace(self, threshold=threshold, rows=inputs))


def _gains(block: Block) -> Columns:
    """With each input's known labels in falling order of score, what each adds to the share of false ones so far."""
    scores, labels = comparable(block.scores).cpu().numpy(), block.beside.labels.cpu().numpy()
    if (examples := block.beside.examples) is None:
        parts = [(scores, labels)]
    else:
        ends = examples.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()[:-1]
        parts = list(
            zip(*([part.reshape(1, -1) for part in np.split(each, ends)] for each in (scores, labels)), strict=True)
        )
    found = [_gains_of_rows(*part) for part in parts]
    falling, gains = (torch.from_numpy(np.concatenate(columns)) for columns in zip(*found, strict=True))
    return {"score": falling, "gain": gains, "inputs": torch.tensor([sum(len(part) for part, _ in parts)])}


def _gains_of_rows(scores: np.ndarray, labels: np.ndarray) -> Pairs:
    order = (-scores).argsort(axis=1)
    scores, labels = np.take_along_axis(scores, order, 1), np.take_along_axis(labels, order, 1)
    is_known = labels >= 0
    shares = (labels == 0).cumsum(1, dtype=np.int32) / is_known.cumsum(1, dtype=np.int32).clip(min=1)
    return scores[is_known], np.diff(shares, axis=1, prepend=0)[is_known]


@dataclass(frozen=True)
class LabelBudget(MeanSize):
    """Every label that neither the floor nor the cap decides weighs one."""

    def cut(self, sample: Sample, recipe: Recipe, budget: Callable[[int], int]) -> Cut:
        def contested(sign: int) -> Iterator[Pairs]:
            for block in sample:
                values = admitting_thresholds(block.scores, recipe).cpu().numpy()
                values = sign * values[np.isfinite(values)]
                yield values, np.broadcast_to(np.float64(1), values.shape)

        allowed, count = budget(sample.count * recipe.min_size), sample.entries
        rising, falling = (Weighted(partial(contested, sign), sample.ranks, count) for sign in (1, -1))
        if (first_out := falling.first_excess(allowed)) is None:
            return Cut(allowed, -math.inf)
        lowest, admitted = rising.least_from(math.nextafter(-first_out, math.inf), _NEIGHBOURS)
        if not admitted:
            return Cut(0, _just_above(-first_out))
        cleared = clear_of_ties(float(lowest[0]), lowest)
        return Cut(admitted, cleared if cleared > _just_above(-first_out) else float(lowest[0]))


@dataclass(frozen=True)
class FixedLogit(FixedThreshold):
    """The cost is a probability, and the scores are logits."""

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        logit = torch.tensor(self.cost, dtype=torch.float64, device="cpu").logit()
        return recipe._replace(threshold=min(float(logit), CERTAIN))
