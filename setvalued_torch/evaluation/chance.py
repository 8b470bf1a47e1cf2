"""Notice sets that hold their own row's label no more often than another row's, or that follow another column."""

from typing import Any

import torch
from torch import Tensor

from setvalued_torch.errors import LabelWarning, warn
from setvalued_torch.evaluation.outcomes import Outcomes
from setvalued_torch.inputs.plausibility import FEWEST_ROWS, beats, is_no_better_than_chance, shuffled, spread_rows

_SAMPLE_ROWS, _SAMPLE_ENTRIES = 2048, 2**20
_FAIR_COVERAGE = 0.75  # Large sets are what a weak classifier should give, however little they gain on chance.
_OVERCONFIDENCE_OF_SETS = 10  # A set claims that its labels are right, however unsure the classifier was.
_TEXT = (
    "The sets do no better than chance: they hold another row's label as often as their own. Check that the labels "
    "have the order of the rows, and count the columns from 0. If they are the names of a table's columns, pass the "
    "result of predict() as the sets."
)
_MOST_COLUMNS, _FEWEST_HITS, _STANDARD_ERRORS = 256, 10, 5
_SWAPPED = (
    "The labels seem to have their columns in another order than the sets, which have no names to match them to. "
    "Give the scores as a DataFrame and pass the result of predict() as the sets, or reorder the labels' columns."
)


def warn_of_chance(outcomes: Outcomes, probabilities: Tensor | None) -> None:
    """Look at a sample. The `probabilities`, with the classes last, tell a weak classifier from a mistake."""
    if outcomes.hits.sum() >= _FAIR_COVERAGE * len(outcomes.hits):
        return
    chosen = torch.from_numpy(spread_rows(_SAMPLE_ROWS, len(outcomes.hits)))
    chosen = chosen[(outcomes.labels[chosen] < outcomes.classes).cpu()]
    if len(chosen) < FEWEST_ROWS:
        return
    rows, labels = outcomes.counted.nonzero()[chosen].unbind(1), outcomes.labels[chosen].cpu().numpy()
    by_chance = outcomes.mask[*rows, torch.from_numpy(shuffled(labels))]
    if beats(outcomes.hits[chosen].cpu().numpy(), by_chance.cpu().numpy()):
        return
    count = max(FEWEST_ROWS, _SAMPLE_ENTRIES // outcomes.classes)
    rows, labels = tuple(index[:count] for index in rows), labels[:count]
    if probabilities is None:
        sets = outcomes.mask[rows].cpu().numpy()
        is_chance = is_no_better_than_chance(sets / sets.sum(1, keepdims=True).clip(1), labels, _OVERCONFIDENCE_OF_SETS)
    else:
        is_chance = is_no_better_than_chance(probabilities[rows].cpu().double().numpy(), labels)
    if is_chance:
        warn(_TEXT, LabelWarning)


def warn_of_swapped_columns(mask: Tensor, truth: Tensor, labels: Any) -> None:
    """A table of `labels` is expected to go by name. Beside sets that have none, only the values can show a mix-up."""
    if not hasattr(labels, "columns") or mask.ndim != 2 or len(mask) < _FEWEST_HITS:
        return
    rows = torch.from_numpy(spread_rows(_SAMPLE_ROWS, len(mask)))
    both = torch.stack([mask[rows].cpu(), truth[rows].cpu() == 1])
    given, true = both[..., both.sum((0, 1)).argsort(descending=True)[:_MOST_COLUMNS]].float()
    first, second = (torch.nn.functional.normalize(each - each.mean(0), dim=0) for each in (given, true))
    correlations = first.T @ second
    own = correlations.diagonal().clamp(min=0)
    # Related labels correlate too, so a pair must do far better than either does with its own column.
    is_better = correlations > 2 * torch.maximum(own[:, None], own) + _STANDARD_ERRORS / len(rows) ** 0.5
    is_better &= given.T @ true >= _FEWEST_HITS
    if min(is_better.any(0).sum(), is_better.any(1).sum()) >= 2:  # Another order moves at least two.
        warn(_SWAPPED, LabelWarning)
