"""Tell a table's scores from the folds, predictions and other numbers beside them."""

import re
from bisect import bisect
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files import headings as words
from setvalued_torch.files.columns import Columns
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.raw_scores import SUM_TOLERANCE, sums_to_one

_ROWS_TO_TELL = 10  # In fewer rows, scores may be whole, equal or positive by chance.
_SAMPLE_ROWS = 1000
_MASKED_LOGIT = -20
_FLOAT32_NOISE = 2e-7
_FAR_MORE_EXACT = 3
ASK = "name the columns of scores with --score-columns"


class ScoreColumns:
    """Chooses among a table's numeric columns. A column that is headed by one of the `known` classes stays."""

    def __init__(self, headings: list[str], columns: Columns, known: NameIndex, path: Path) -> None:
        self._headings, self._columns, self._known, self._path = headings, columns, known, path
        self._has_enough_rows = len(columns.numbers) >= _ROWS_TO_TELL
        self._sample = columns.numbers[:: max(1, len(columns.numbers) // _SAMPLE_ROWS)]

    @np.errstate(all="ignore")
    def choose(self, candidates: Sequence[int], kind: str) -> list[int]:
        has_fraction = (abs(self._rows(candidates) % 1) > 0).any(axis=0).tolist()
        suspects = (column for column, has in zip(candidates, has_fraction, strict=True) if not has)
        self._whole = set(filter(self._is_whole, suspects))
        self._fractional = [column for column in candidates if column not in self._whole]
        kept = [column for column in candidates if not self._is_plainly_no_class(column, kind)]
        families = self._families(kept)
        own = [family for affix, family in families.items() if words.kind_in(affix) == kind]
        foreign = {c for affix, family in families.items() if words.kind_in(affix) not in (kind, None) for c in family}
        if len(own) > 1:
            first_names = listed([self._headings[family[0]] for family in own])
            raise ValueError(f"{self._path} has {len(own)} sets of {kind}, which start at {first_names}; {ASK}.")
        if len(set(kept) - foreign - self._whole) > 1:
            kept = [column for column in kept if column not in foreign]
        if kind == "probabilities":
            scores = self._without_excess(self._probabilities(kept, own or list(families.values())))
            for column in scores:
                is_suspect = self._is_setting(column) or (column == 0 and not self._headings[0])
                if is_suspect and self._has_enough_rows and not self._values(column).any():
                    self._doubt(column, "is 0 in every row")
            return scores
        lone = [column for column in kept if words.kind_in(self._headings[column]) == kind]
        if own or (len(lone) == 1 and words.is_score(self._headings[lone[0]])):
            named = set(own[0] if own else lone)
            # Beside logit_cat, a column headed cat is something else, such as a one-hot label.
            have = NameIndex([part.name for column in named if (part := words.split_affix(self._headings[column]))])
            kept = [c for c in kept if c in named or (self._is_known(c) and not have.find(self._headings[c]))]
        return self._logits(kept, list(families.values()))

    def _probabilities(self, kept: list[int], families: list[list[int]]) -> list[int]:
        """Their sum tells which columns belong together."""
        fractional = self._without_whole([c for c in kept if self._values(c).any()], kept)
        plain = [column for column in fractional if not self._is_measure(column, fractional)]
        nonzero = [column for column in kept if self._values(column).any()]
        complete = [family for family in families if set(nonzero) <= set(family)]
        for choice in (*complete, kept):
            if self._sum_to_one(choice):
                return choice
        if not any(self._headings):
            return self._logits(kept, [])
        if len(summing := [family for family in families if self._sum_to_one(family)]) > 1:
            raise ValueError(f"{self._path} has {len(summing)} sets of columns that sum to 1; {ASK}.")
        shares = [c for c in plain if self._is_known(c) or not (abs(self._values(c) - 0.5) > 0.501).any()]
        for choice in (*summing, fractional, plain, shares):
            if self._sum_to_one(choice):
                return choice
        for choice in (*families, shares):
            rows = self._rows(choice)
            is_excess = (abs(rows.sum(axis=1, keepdims=True) - rows - 1) <= SUM_TOLERANCE).all(axis=0)
            if is_excess.sum() == 1 and len(choice) > 2 and not self._is_known(choice[is_excess.argmax()]):
                return [column for column in choice if column != choice[is_excess.argmax()]]
        heading = self._headings[shares[0]] if len(shares) == 1 and not families else ""
        is_binary = words.kind_in(heading) == "probabilities" or words.is_score(heading)
        return shares if is_binary else families[0] if len(families) == 1 else plain or kept

    def _without_excess(self, scores: list[int]) -> list[int]:
        """A learning rate or a weight hides in the tolerance of the sum, but the others sum to 1 far more exactly."""
        rows, is_unknown = self._rows(scores), np.array([not self._is_known(column) for column in scores], bool)
        excess = rows.sum(axis=1) - 1
        if not excess.mean() > _FLOAT32_NOISE:
            return scores
        is_constant = is_unknown & (rows == rows[0]).all(axis=0) & (rows[0] > 0)
        if not is_constant.all():  # Clipped probabilities share their floor with a class that never gets more.
            is_constant &= rows[0] != rows[:, ~is_constant].min()
        is_small = is_unknown & (rows <= SUM_TOLERANCE).all(axis=0) & (np.ptp(rows, axis=0) > 0)
        suspects = np.flatnonzero(is_constant | is_small)
        groups = [*suspects[:, None], np.flatnonzero(is_constant), suspects]
        misses = [abs(excess - rows[:, places].sum(axis=1)).mean() for places in groups]
        extra = {scores[place] for place in groups[np.argmin(misses)]}
        rest = [column for column in scores if column not in extra]
        can_tell = len(rest) > 1 and (self._has_enough_rows or all(map(self._is_known, rest)))
        if not (can_tell and min(misses) < abs(excess).mean() / _FAR_MORE_EXACT):
            return scores
        alike = {column for family in self._families(scores).values() if rest[0] in family for column in family}
        for column in sorted(extra):
            if not self._headings[column] or column in alike or self._is_numbered_like(column, rest[0]):
                self._doubt(column, "takes the sum of the probabilities past 1")
                return scores
        return rest

    def _logits(self, kept: list[int], families: list[list[int]]) -> list[int]:
        counters = [column for column in kept if column in self._whole and np.ptp(self._finite(column)) > 0]
        scores = self._without_whole(counters, kept)
        if scores != kept and not any(self._headings):
            raise ValueError(
                f"{self._path}: column {min(set(kept) - set(scores)) + 1} holds only whole numbers, unlike the scores "
                f"beside it. Give its position to --label-column or --id-column, or {ASK}."
            )
        scores = [column for column in scores if not self._is_measure(column, scores)] or scores
        for family in map(set, families):
            if (others := [c for c in scores if c not in family and not self._is_known(c)]) and family & set(scores):
                names = listed([self._headings[column] for column in others])
                warn(f"{self._path}: took {names} for classes too. If that is wrong, {ASK}.", InputWarning)
                break
        if self._has_enough_rows and len(scores) > 1:
            self._check_odd_columns(scores)
        return scores

    def _check_odd_columns(self, scores: list[int]) -> None:
        rows = self._rows(scores)
        is_constant, is_positive = (rows == rows[0]).all(axis=0), (rows >= 0).all(axis=0)
        if is_constant.all():
            return
        for place in np.flatnonzero(is_constant | is_positive):
            column, value = scores[place], rows[0, place]
            if self._is_known(column) or self._is_numbered_like(column, scores[place - 1]):
                continue
            if is_constant[place] and (self._values(column) == value).all():
                if value > _MASKED_LOGIT and value != 0 and not is_positive.all():
                    raise ValueError(f"{self._title(column)} is {value:g} in every row, unlike a class; {ASK}.")
                # A model may hold one logit at 0, as the reference for the others.
                fault = f"is {value:g} in every row" if value > _MASKED_LOGIT and len(scores) > 2 else None
            else:
                is_alone = is_positive.sum() <= 2 < len(scores) - is_positive.sum() + 1
                is_alone &= (rows[:, ~is_positive] < 0).mean() > 0.25 if is_alone else False
                fault = "is never negative, unlike the others" if is_alone and len(rows) >= 5 * _ROWS_TO_TELL else None
            if fault:
                self._doubt(column, fault)

    def _is_numbered_like(self, column: int, other: int) -> bool:
        """Whether the headings differ only in their numbers, as class_0 and class_1 do."""
        ours, theirs = (re.sub(r"\d+", "0", self._headings[each]) for each in (column, other))
        return "0" in ours and ours == theirs

    def _doubt(self, column: int, fault: str) -> None:
        warn(f"{self._title(column)} {fault}. If it is not a class, {ASK}.", InputWarning)

    def _title(self, column: int) -> str:
        return f"{self._path}: column {repr(self._headings[column]) if self._headings[column] else column + 1}"

    def _is_setting(self, column: int) -> bool:
        is_suspect = self._has_enough_rows and column in self._whole and bool(self._fractional)
        return is_suspect and words.is_setting(self._headings[column]) and not self._is_known(column)

    def _is_plainly_no_class(self, column: int, kind: str) -> bool:
        heading = self._headings[column]
        if words.is_never_a_class(heading):
            return True
        if column not in self._whole:
            return False
        if words.label_rank(heading) is not None and (self._values(column) == -1).all():
            return not self._is_known(column)  # The labels of a test split.
        if words.is_setting(heading) and not self._columns.texts.get(column, [""])[0].isdecimal():
            return False  # A class named run has 0.0, where the number of a run is 0.
        affixed = words.split_affix(heading)
        is_one_of_many = affixed and not words.has_role(affixed.name) and not words.is_bookkeeping(affixed.name)
        is_counter = (words.is_bookkeeping(heading) and not is_one_of_many) or self._is_setting(column)
        if is_counter and kind == "probabilities" and not self._values(column).any():  # So may a rare class be.
            is_inner = words.is_setting(heading) and 0 < bisect(self._fractional, column) < len(self._fractional)
            is_counter = not is_inner and (words.is_setting(heading) or not words.has_other_words(heading))
        return is_counter and not self._is_known(column)

    def _without_whole(self, suspects: list[int], kept: list[int]) -> list[int]:
        if not self._has_enough_rows or self._whole.issuperset(kept):
            return kept
        dropped = {column for column in suspects if column in self._whole and not self._is_known(column)}
        return [column for column in kept if column not in dropped]

    def _is_measure(self, column: int, among: list[int]) -> bool:
        """Whether a column such as `confidence` describes the scores, rather than being one of them."""
        heading = self._headings[column]
        name = affixed.name if (affixed := words.split_affix(heading)) else heading
        is_sure, is_possible = words.is_measure(name), words.is_amount(name) and self._has_enough_rows
        if not (is_sure or is_possible) or self._is_known(column) or len(among) < 2:
            return False
        values, others = self._rows([column])[:, 0], self._rows([other for other in among if other != column])
        is_derived = any(np.allclose(values, of, atol=0.006) for of in (others.max(axis=1), others.sum(axis=1)))
        if is_derived or (is_sure and not (values < 0).any()):
            return True
        if is_sure and not affixed and words.key(name) in ("confidence", "max_logit", "margin"):
            warn(f"{self._path}: took {heading!r} for a class. If it is none, {ASK}.", InputWarning)
        return bool(values.any()) and not (values < 0).any() and bool((others < 0).mean() > 0.25)

    def _families(self, kept: list[int]) -> dict[str, list[int]]:
        """The sets of columns whose headings share an affix, such as prob_."""
        families: dict[str, list[int]] = {}
        for column in kept:
            if affixed := words.split_affix(self._headings[column]):
                families.setdefault(affixed.affix, []).append(column)
        return {affix: family for affix, family in families.items() if len(family) > 1}

    def _sum_to_one(self, columns: list[int]) -> bool:
        rows = self._rows(columns)
        rows = rows[~np.isnan(rows).any(axis=1)]
        return len(columns) > 1 and len(rows) > 0 and rows.min() >= 0 and sums_to_one(rows).mean() >= 0.99

    def _is_known(self, column: int) -> bool:
        return bool(self._headings[column] and self._known.find(self._headings[column]))

    def _is_whole(self, column: int) -> bool:
        finite = self._finite(column)
        return len(finite) > 0 and not (finite % 1).any()

    def _finite(self, column: int) -> np.ndarray:
        values = self._values(column)
        return values[np.isfinite(values)]

    def _values(self, column: int) -> np.ndarray:
        return self._columns.values(column)

    def _rows(self, columns: Sequence[int]) -> np.ndarray:
        return self._sample[:, [self._columns.places[column] for column in columns]]
