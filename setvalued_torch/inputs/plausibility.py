"""Ask whether scores and labels make sense together, whichever way they were read.

The checks look at a sample. Each first asks a cheap question of the rows' best classes, which sound data passes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Doubt, LabelWarning, ScoreKindWarning
from setvalued_torch.inputs.label_order import suspected_order
from setvalued_torch.inputs.spelling import listed

PADDING = -100  # what Hugging Face's Trainer fills the rows with that only even out its batches
FEWEST_ROWS = 30
_FLAWLESS_ROWS = 200
_CLOSE_CALLS = 12
_DEVIATIONS = 3
_OVERCONFIDENCE = 3  # Scores may claim this many times the skill that they have.
_ODD_ROWS = 2  # So many of the most confident rows make no claim for the classifier.
_ROUNDING = 1e-12  # Equal rows differ from their mean by less.
_FEW_COLUMNS = 3
_MUCH_PROBABILITY = 0.03
_TOO_MANY_EXPECTED = 12
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_ROWS_AT_ONCE = 16
_KEPT_ENTRIES = 2**16
_WEAK_LEAD = 0.2  # Of wins over losses. It is that of a classifier whose area under the ROC curve is 0.6.


class Remedies(NamedTuple):
    """What settles each doubt. These are for Python, and the commands have their own."""

    chance: str = "If the network is trained, check that the labels follow the order of the rows and of the columns."
    stray: str = "If that is no class, drop it from the scores; if it is one, these rows are not a fair sample."
    ranks: str = "Pass a column for each class, not the values of topk or sort."
    flawless: str = "Pass held-out rows, with their true labels."


IN_PYTHON = Remedies()


class ScoreWatch:
    """Watches scores and their labels as they arrive, in bounded memory.

    With `is_training`, a classifier that knows nothing yet, or makes no mistake any more, raises no doubt.

    >>> watch, truth = ScoreWatch(from_logits=False), torch.arange(60) % 9
    >>> watch.add(torch.eye(10)[truth], truth + 1)
    >>> print(watch.suspicion().message)  # doctest: +ELLIPSIS
    The labels seem to be off by one: in a sample, top-1 is 0% as they are, and 100% if 1 is subtracted...
    """

    def __init__(
        self,
        from_logits: bool,
        ignore_index: int = -100,
        *,
        is_training: bool = False,
        remedies: Remedies = IN_PYTHON,
    ) -> None:
        self._from_logits, self._ignore_index, self._remedies = from_logits, ignore_index, remedies
        self._n_rows = self._n_classes = 0
        self._is_training, self._is_flawless = is_training, not is_training
        self._labels = self._best = np.empty(0, dtype=np.int64)
        self._kept: list[np.ndarray] = []
        """The whole rows at the start of the sample."""
        self._n_kept, self._has_padding = 0, False

    def add(self, scores: Tensor, labels: Tensor | None) -> None:
        """Take logits or probabilities of shape (rows, classes), and each row's label, which must be valid."""
        n_new, self._n_classes = scores.shape
        self._n_rows += n_new
        self._has_padding = self._has_padding or _has_padding(scores)
        if labels is None:
            is_first = self._n_rows == n_new > 0
            if self._n_kept or (is_first and _may_be_sorted(_on_host(scores, slice(1)))):  # Only ranks can show.
                self._keep(_on_host(scores, slice(self._room())))
            return
        if self._is_flawless:  # Every row is looked at until the first mistake, which sound data shows at once.
            parts = slice(_ROWS_AT_ONCE), slice(_ROWS_AT_ONCE, _FLAWLESS_ROWS), slice(_FLAWLESS_ROWS, None)
            self._is_flawless = all(_are_right(scores[part], labels[part]) for part in parts)
        count = min(n_new, _sample_size(self._n_rows, self._n_classes) - len(self._best))
        if count < max(1, min(n_new, _ROWS_AT_ONCE)):
            return
        # Picking most of the rows out would cost more than reading them all.
        chosen = spread_rows(count, n_new, len(self._best)) if 2 * count < n_new else slice(None)
        rows = _on_host(scores, chosen)
        self._best = np.concatenate([self._best, rows.argmax(axis=1)])
        self._labels = np.concatenate([self._labels, labels.cpu().numpy()[chosen]])
        self._keep(rows)

    def _room(self) -> int:
        return max(FEWEST_ROWS, _KEPT_ENTRIES // self._n_classes) - self._n_kept

    def _keep(self, rows: np.ndarray) -> None:
        if len(rows := rows[: self._room()]):
            self._kept = [*self._kept, rows.copy()]
            self._n_kept += len(rows)

    def suspicion(self, class_names: Sequence[str] | None = None) -> Doubt | None:
        """The likeliest cause of whatever makes no sense so far. `class_names[label]` names a label."""
        if about_scores := self._padding() or self.ranks():
            return Doubt(about_scores, ScoreKindWarning)
        return Doubt(about_labels, LabelWarning) if (about_labels := self.about_labels(class_names)) else None

    def about_labels(self, class_names: Sequence[str] | None) -> str | None:
        if len(self._labels) == 0:
            return None
        if self._is_training:
            return self.order(class_names)
        return self.order(class_names) or self._stray(class_names) or self._chance() or self._flawless()

    def order(self, class_names: Sequence[str] | None) -> str | None:
        return suspected_order(self._labels, self._best, self._n_classes, class_names)

    @np.errstate(all="ignore")
    def ranks(self) -> str | None:
        """Common classes may come first in every row too, but they keep their distance. Sorted values do not."""
        if self._n_kept < FEWEST_ROWS // 2 or not _may_be_sorted(self._kept[0][:_ROWS_AT_ONCE]):
            return None
        rows = np.concatenate(self._kept)
        gaps = np.diff(rows if self._from_logits else np.log(rows))
        gaps, trend = (-gaps, "fall") if (gaps < 0).any() else (gaps, "rise")
        if (gaps < 0).any() or not len(gaps := gaps[np.isfinite(gaps) & (gaps > 0)]):
            return None
        close = gaps[gaps < np.median(gaps) / 8]
        if len(close) < len(gaps) / 25 or len(np.unique(close)) < _CLOSE_CALLS:
            return None
        return f"The scores {trend} from left to right in every row, as ranks do. {self._remedies.ranks}"

    def _padding(self) -> str | None:
        text = (
            f"Some rows are {PADDING} throughout, like padding, and they count. Drop them, or label them ignore_index."
        )
        return text if self._has_padding else None

    def _stray(self, names: Sequence[str] | None) -> str | None:
        counts = np.bincount(self._labels, minlength=self._n_classes)
        if 0 <= self._ignore_index < self._n_classes:
            counts[self._ignore_index] = len(self._labels)  # It is never a label here, and that is no surprise.
        wins = np.bincount(self._best[counts[self._best] == 0], minlength=1).max()
        are_few_absent = 0 < np.count_nonzero(counts == 0) <= _FEW_COLUMNS
        if not are_few_absent and wins < max(_FEW_COLUMNS, _MUCH_PROBABILITY / 2 * len(self._best)):
            return None
        shares = self._probabilities().mean(axis=0)
        if not (stray := stray_columns(shares, counts)):
            return None
        titles = listed([names[column] if names else f"class {column}" for column in stray])
        return (
            f"In a sample of {len(self._labels):,} rows, none is labelled {titles}, which gets "
            f"{shares[stray].sum():.0%} of the probability. {self._remedies.stray}"
        )

    def _chance(self) -> str | None:
        labels, best = self._labels, self._best
        if self._n_kept < FEWEST_ROWS or beats(labels == best, shuffled(labels) == best):
            return None
        if not is_no_better_than_chance(self._probabilities(), labels[: self._n_kept]):
            return None
        return (
            f"The labels fit the scores no better than chance: in a sample, top-1 is {np.mean(labels == best):.0%}, "
            f"and {np.mean(shuffled(labels) == best):.0%} with the labels shuffled. {self._remedies.chance}"
        )

    def _flawless(self) -> str | None:
        if not self._is_flawless or (self._n_rows < _FLAWLESS_ROWS and self._close_calls() < _CLOSE_CALLS):
            return None
        return (
            f"The best label is right on all {self._n_rows:,} rows. Were they training rows, or are the labels "
            f"predictions? The bound would then fail on new rows. {self._remedies.flawless}"
        )

    @np.errstate(all="ignore")
    def _close_calls(self) -> int:
        """Count the rows whose best class is under twice as likely as the next. A third of those should be wrong.

        A timid network has small margins in all its rows, so a row counts only if its margin is far below the median.
        """
        if self._n_kept < _CLOSE_CALLS:
            return 0
        second, best = np.partition(self._probabilities(), -2, axis=1)[:, -2:].T
        margins = np.log(best / second)
        return int((margins < min(np.log(2), np.median(margins) / 4)).sum())

    def _probabilities(self) -> np.ndarray:
        return probabilities(np.concatenate(self._kept), self._from_logits)


class MultilabelWatch:
    """Notices true labels that score no higher in their own row than in another."""

    def __init__(self) -> None:
        self._wins = self._losses = 0

    def add(self, scores: Tensor, labels: Tensor | None) -> None:
        if labels is None or self._wins + self._losses > _KEPT_ENTRIES:
            return
        rows = spread_rows(max(2, _KEPT_ENTRIES // scores.shape[1]), len(scores))
        own, other = (_on_host(scores, each) for each in (rows, shuffled(rows)))
        is_true, is_true_there = (labels[each].cpu().numpy() == 1 for each in (rows, shuffled(rows)))
        self._wins += int(((own > other) & is_true & ~is_true_there).sum())
        self._losses += int(((own < other) & is_true & ~is_true_there).sum())

    def suspicion(self, class_names: Sequence[str] | None = None) -> Doubt | None:
        lead, pairs = self._wins - self._losses, self._wins + self._losses
        if lead + _DEVIATIONS * math.sqrt(pairs) >= _WEAK_LEAD * pairs:
            return None
        share = f"a true label outscores a false one in {self._wins / pairs:.0%} of the pairs"
        return Doubt(f"The labels fit the scores no better than chance: {share}. {IN_PYTHON.chance}", LabelWarning)


def probabilities(rows: np.ndarray, from_logits: bool) -> np.ndarray:
    return torch.from_numpy(rows).double().softmax(1).numpy() if from_logits else rows.astype(np.float64)


def spread_rows(count: int, among: int, start: int = 0) -> np.ndarray:
    """At most `count` row numbers that spread evenly, even if the labels repeat: multiples of the golden ratio."""
    if count >= among:
        return np.arange(among)
    return ((np.arange(count) + start) * _GOLDEN_RATIO % 1 * among).astype(np.int64)


def shuffled(labels: np.ndarray) -> np.ndarray:
    """In an order that has nothing to do with theirs, and that is the same at every call."""
    return labels[(np.arange(len(labels)) ** 2 * _GOLDEN_RATIO % 1).argsort()]


def beats(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the first is right on significantly more rows than the second, by a sign test."""
    wins, losses = np.count_nonzero(ours & ~theirs), np.count_nonzero(theirs & ~ours)
    return bool(wins - losses > _DEVIATIONS * math.sqrt(wins + losses))


def is_no_better_than_chance(chances: np.ndarray, labels: np.ndarray, overconfidence: float = _OVERCONFIDENCE) -> bool:
    """Whether the true label's probability is no higher than under shuffled labels, though it would have shown.

    A weak classifier and a few rows both pass, since the probabilities themselves then predict no clear gain.
    Labels that do far worse than chance never pass.
    """
    if len(labels) <= _ODD_ROWS:
        return False
    usual = np.square(chances - chances.mean(axis=0)).sum(axis=1).argsort()[:-_ODD_ROWS]
    centred, labels = chances[usual] - chances[usual].mean(axis=0), labels[usual]
    shares = np.bincount(labels, minlength=chances.shape[1]) / len(labels)
    gain, variances = centred[np.arange(len(labels)), labels].mean(), np.square(centred).mean(axis=0)
    deviation = math.sqrt(max(variances @ shares - (centred @ shares).var(), 0) / len(labels))
    margin = 2.5 * deviation
    would_have_shown = max(gain, 0) + margin < variances.sum() / overconfidence
    return bool(shares.max() < 1 and deviation > _ROUNDING and gain < (margin if would_have_shown else -2 * margin))


def stray_columns(shares: np.ndarray, counts: np.ndarray) -> list[int]:
    """The columns that hold much of the probability and are never a label, given each one's share and labels.

    On a long tail, rare classes get more probability than their labels bear out, and some have no label at all. So
    a column is stray only if it is overrated far more than any class that does occur.
    """
    expected, occurs = shares * counts.sum(), counts > 0
    if occurs.sum() < 2:
        return []
    overrated = max(1, (expected[occurs] / counts[occurs]).max())
    return np.flatnonzero(
        ~occurs & (shares >= _MUCH_PROBABILITY) & (expected >= _TOO_MANY_EXPECTED * overrated)
    ).tolist()


def differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the quartiles of two sets of values lie further apart than those of two classes' logits would."""
    own, other = (np.nanquantile(values, [0.25, 0.5, 0.75]) for values in (ours, theirs))
    return bool(abs(own - other).max() > (other[2] - other[0]) / 2)


def _sample_size(n_rows: int, n_classes: int) -> int:
    """Rows may come sorted by class, so the sample keeps growing: for 1,000 classes, to 900 of 50,000 rows."""
    first = min(max(128, 2**13 // n_classes), 1024)
    return n_rows if n_rows <= first else int(first + 128 * math.log(n_rows / first))


def _on_host(scores: Tensor, rows: np.ndarray | slice) -> np.ndarray:
    """NumPy picks rows, and finds their best classes, several times as fast as torch."""
    if scores.is_cpu and scores.dtype in (torch.float32, torch.float64):
        return scores.numpy(force=True)[rows]
    return scores[rows].float().numpy(force=True)


def _may_be_sorted(rows: np.ndarray) -> bool:
    best = rows.max(axis=1)
    return bool((rows[:, 0] == best).all() or (rows[:, -1] == best).all())


def _has_padding(scores: Tensor) -> bool:
    """Look at a few rows, the last among them, since padding ends a text or a data set."""
    step = len(scores) // _ROWS_AT_ONCE | 1
    rows = scores[(len(scores) - 1) % step :: step]
    return PADDING in rows[:, 0].tolist() and bool((rows == PADDING).all(dim=1).any())


def _are_right(scores: Tensor, labels: Tensor) -> bool:
    if not scores.is_cpu:
        return bool((scores.argmax(dim=1) == labels).all())
    return bool((_on_host(scores, slice(None)).argmax(axis=1) == labels.cpu().numpy()).all())
