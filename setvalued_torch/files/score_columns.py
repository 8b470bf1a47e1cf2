"""Which columns of a table are the scores, where no flag says. docs/score-files.md lists the steps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.columns import Columns
from setvalued_torch.files.headings import class_in, is_bookkeeping, is_score, means, mentions
from setvalued_torch.files.table_layout import TableLayout
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.labels import counted_labels
from setvalued_torch.inputs.patterns import Pattern, patterns_for
from setvalued_torch.inputs.plausibility import beats, differ, probabilities, shuffled, spread_rows, stray_columns
from setvalued_torch.inputs.spelling import listed, parse_number
from setvalued_torch.inputs.sums import share_summing_to_one, summing_to_one

ASK = "name the columns of scores with --score-columns"
_ROWS_TO_TELL = 10  # In fewer rows, scores may be whole, equal or positive by chance.
_SAMPLE_ROWS = 2000
_NOISE = 1e-9
_MOST_ROWS = 0.9  # The others get an error of their own, once the columns are known.

_Group = tuple[list[int], list[int]]
"""Columns that belong together, and those of them that a label or a class name vouches for."""


def _is_bare(heading: str) -> bool:
    """Whether nothing in the heading itself speaks for a class, as the words around one or a number would."""
    return not class_in(heading) and parse_number(heading) is None


class ScoreColumns:
    """`known` are the classes of the calibration or of --class-names. `notes` says why a column was left out."""

    @np.errstate(all="ignore")
    def __init__(self, layout: TableLayout, columns: Columns, kind: str, known: Classes) -> None:
        self._layout, self._columns, self._kind, self._known = layout, columns, kind, known
        self._headings, self._labels, n_rows = layout.headings, layout.likely_labels(columns), len(columns.numbers)
        self._sampled = spread_rows(_SAMPLE_ROWS, n_rows)
        self._sample, self._label_texts = columns.numbers[self._sampled], counted_labels(self._labels)
        self._class_words = Classes(known.names, [text for text in self._label_texts if not text.isdecimal()])
        fractions = self._sample[:, (self._sample % 1 > 0).any(axis=0)]
        self._can_tell = n_rows >= _ROWS_TO_TELL and fractions.size > 0
        self._is_often_negative = self._can_tell and np.mean(fractions < 0) > 0.15
        self._plain = {column for column in layout.candidates if not self._has_other_role(column)}
        self.notes: list[str] = []

    @np.errstate(all="ignore")
    def choose(self, left_out_at_the_fit: list[str]) -> list[int]:
        if self._layout.stored_scores:
            return self._as_at_the_fit(self._layout.stored_scores, left_out_at_the_fit)
        everything, plain = self._layout.candidates, sorted(self._plain)
        if self._kind == "logits":
            own = self._headed(plain, partial(mentions, meaning="logits"))
            plain = own if len(own) > 1 or self._headed(own, is_score) else plain
            return self._by_group(plain) or self._by_sum(plain) or self._remaining_logits(plain)
        # A column that looks like a count or a measure may still be a class, if the sum needs it.
        likely = self._headed(everything, lambda heading: not (is_bookkeeping(heading) or mentions(heading, "measure")))
        best: list[int] = []
        for candidates in (self._headed(everything, class_in), sorted({*plain, *likely}), plain, everything):
            if self._share_summing(best) < 1:
                best = max(best, self._by_group(candidates) or self._by_sum(candidates), key=self._share_summing)
        if best:
            return best
        # One column may stand for two classes. More get an error that says what they sum to.
        rest = sorted({*plain, *self._lone_score()})
        own = self._headed(rest, partial(mentions, meaning="probabilities"))
        return own or (shares if len(shares := self._shares(rest)) == 1 and shares == self._lone_score() else rest)

    def _as_at_the_fit(self, scores: list[int], left_out: list[str]) -> list[int]:
        """A new column that is plainly a class is taken too, so that the classes are seen to differ."""
        pattern = Pattern.shared_by(self._titles(scores))
        new = self._headed(
            sorted(self._plain - set(scores)), lambda heading: pattern.fits(heading) and heading not in left_out
        )
        if any(pattern) or any(map(self._class_words.find, self._titles(new))):
            return sorted(scores + new)
        if new and self._kind == "logits":
            self._warn(f"left out {listed(self._titles(new))}, which the fit did not have. If it is a class, fit again")
        return scores

    def _by_group(self, candidates: list[int]) -> list[int]:
        """The one pattern of headings, or else the one column of lists, whose values make sense as scores."""
        by_names = (self._patterns(names, candidates) for names in (self._known.names, self._label_texts))
        lists: list[_Group] = [(columns, []) for columns in self._layout.lists if set(columns) & set(candidates)]
        for groups in (*by_names, lists):
            found = [scores for group, named in groups if (scores := self._scores_in(group, named, candidates))]
            found = [scores for scores in found if scores[0] in self._plain] or found
            if self._kind == "logits":  # Probabilities may stand beside them.
                found = [scores for scores in found if share_summing_to_one(self._rows(scores)) < _MOST_ROWS] or found
            found = [scores for scores in found if mentions(self._headings[scores[0]], self._kind)] or found
            if len(set(map(tuple, found))) > 1:
                raise self._ambiguity([scores[0] for scores in found])
            if found:
                return found[0]
        return []

    def _patterns(self, names: list[str], candidates: list[int]) -> Iterator[_Group]:
        for pattern, named in patterns_for(names, [self._headings[column] for column in candidates]):
            yield self._headed(candidates, pattern.fits), [candidates[place] for place in named]

    def _scores_in(self, group: list[int], named: list[int], candidates: list[int]) -> list[int]:
        if (scores := self._by_sum(group, named)) or self._kind == "probabilities":
            return scores
        # Features are numbered too, and come in lists too. So beside other numbers, the labels must bear those out.
        is_numbered = any(Classes(names).are_numbers for names in Classes.headed(self._titles(group)).spellings)
        is_vouched = (self._can_tell and class_in(self._headings[group[0]])) or (named and not is_numbered)
        places, best = self._label_places(group)[self._sampled], self._rows(group).argmax(axis=1)
        if not (is_vouched or set(candidates) <= set(group) or beats(places == best, shuffled(places) == best)):
            return []
        return self._without_strays(group, named) if named else group

    def _by_sum(self, candidates: list[int], named: Sequence[int] = ()) -> list[int]:
        shares = np.array(sorted({*self._shares(candidates), *named}), dtype=int)
        scores = shares[summing_to_one(self._chances(shares), np.isin(shares, named))].tolist()
        scores = [column for column in scores if column in self._plain or self._columns.values(column).any()]
        is_sound = self._share_summing(scores) >= _MOST_ROWS
        return scores if is_sound and (self._kind != "logits" or np.ptp(self._rows(scores).argmax(axis=1))) else []

    def _without_strays(self, scores: list[int], named: list[int]) -> list[int]:
        """Leave out what is never a label, gets much of the probability, and has other values than a class would."""
        places, rows = self._label_places(scores), self._rows(scores)
        shares = np.nan_to_num(probabilities(rows, from_logits=True)).mean(axis=0)
        found = stray_columns(shares, np.bincount(places[places >= 0], minlength=len(scores)))
        usual = rows[np.isin(scores, named) & (np.arange(len(scores)) != places[self._sampled, None])]
        strays = [scores[place] for place in found if scores[place] not in named and differ(rows[:, place], usual)]
        if strays and _is_bare(self._headings[named[0]]):  # One such column may hide another.
            self.notes.append(f"no row is labelled {listed(self._titles(strays))} (if that is a class, {ASK})")
            return self._without_strays([column for column in scores if column not in strays], named)
        if 0 < len(unnamed := self._titles(sorted(set(scores) - set(named)))) <= 3:
            self.notes.append(f"took {listed(unnamed)} for a class that has no row (if it is none, {ASK})")
        return scores

    def _remaining_logits(self, plain: list[int]) -> list[int]:
        others = self._headed(plain, lambda heading: not mentions(heading, "probabilities"))
        scores = others if len(others) > 1 else plain or self._lone_score()
        names = [name for heading in self._titles(scores) if (name := class_in(heading))]
        unheaded = self._headed(sorted(set(self._layout.candidates) - set(scores)), lambda heading: not heading)
        lone = [] if any(Pattern.shared_by(self._titles(scores))) else self._headed(scores, is_score)
        parts = [*lone, *(column for columns in self._layout.lists for column in columns)]
        if len(set(names)) < len(names) or (len(scores) > 1 and not set(parts).isdisjoint(scores)):
            raise self._ambiguity(scores)
        if filled := [column for column in unheaded if not np.isnan(self._columns.values(column)).all()]:
            raise ValueError(
                f"{self._layout.path}: column {filled[0] + 1} has no heading, and is unlike the scores beside it. "
                f"Give its position to --label-column or --id-column, or {ASK}."
            )
        if unheaded:
            self._warn(f"left out {listed(self._titles(unheaded))}, which is empty. If that is right, {ASK}")
        self._warn_of_odd_columns(scores)
        return scores

    def _warn_of_odd_columns(self, logits: list[int]) -> None:
        """Nothing vouches for such a column, and it is headed unlike the others, or alone is never negative."""
        odd = self._headed(logits, _is_bare)
        if len(logits) - len(odd) < 2:
            is_telling = self._is_often_negative and len(self._sample) >= 5 * _ROWS_TO_TELL
            odd = [column for column in odd if is_telling and not (self._rows([column]) < 0).any()]
            odd *= len(odd) <= min(2, len(logits) - 2) and not any(Pattern.shared_by(self._titles(logits)))
        if titles := self._titles(odd):
            self._warn(f"took {listed(titles)} for a class, though it is unlike the others. If it is none, {ASK}")

    def _has_other_role(self, column: int) -> bool:
        """Whether this is a count, a setting or a measure, by its values and by its heading's usual meaning."""
        heading, values = self._headings[column], self._columns.values(column)
        name, is_logit = class_in(heading) or heading, self._kind == "logits"
        if heading and self._class_words.find(name):
            return False
        if np.isnan(values).all():
            return not heading or is_bookkeeping(heading) or means(heading, "remark")
        is_constant = (values == values[0]).all()
        if not (values % 1 > 0).any():
            # A class may always have the score 0.0, where the number of a fold is 0.
            is_count = is_bookkeeping(heading) and (values.any() or self._layout.first_cell(column).isdecimal())
            if is_count or (self._can_tell and not is_constant):
                return True
        if means(name, "summary") or (values < -_NOISE).any():
            return means(name, "summary") and (self._can_tell or name != heading)
        is_amount = mentions(name, "measure or class") and values.any() and (self._is_often_negative or not is_logit)
        is_setting = is_logit and is_constant and values[0] > 0
        return mentions(name, "measure") or (self._can_tell and bool(is_amount or is_setting))

    def _lone_score(self) -> list[int]:
        """A binary classifier's column, under a heading such as `score`. Whole numbers are its predictions."""
        return [
            column for column in self._headed(self._layout.candidates, is_score) if self._columns.has_fractions(column)
        ]

    def _shares(self, candidates: list[int]) -> list[int]:
        rows = self._chances(candidates)
        is_share = ~(abs(rows - 0.5) > 0.501).any(axis=0) & (np.isnan(rows).mean(axis=0) <= 0.5)
        return [column for column, is_kept in zip(candidates, is_share, strict=True) if is_kept]

    def _label_places(self, scores: list[int]) -> np.ndarray:
        """For each row, the place of the column that its label names, or -1."""
        places = map(Classes.headed(self._titles(scores)).index, self._labels.texts)
        return self._labels.as_numbers([-1 if place is None else place for place in places])

    def _share_summing(self, columns: list[int]) -> float:
        return share_summing_to_one(self._chances(columns))

    def _chances(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        """Logits that are the logarithms of probabilities can be told by their sum too."""
        rows = self._rows(columns)
        return np.exp(rows) + (rows > 0) if self._kind == "logits" else rows

    def _ambiguity(self, columns: list[int]) -> ValueError:
        titles, path = listed(self._titles(columns)), self._layout.path
        return ValueError(f"{path} has several sets of columns that could be the {self._kind} ({titles}); {ASK}.")

    def _warn(self, text: str) -> None:
        warn(f"{self._layout.path}: {text}.", InputWarning)

    def _headed(self, columns: list[int], test: Callable[[str], object]) -> list[int]:
        return [column for column in columns if test(self._headings[column])]

    def _titles(self, columns: Sequence[int]) -> list[str]:
        return list(map(self._layout.title, columns))

    def _rows(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        return self._sample[:, [self._columns.places[column] for column in columns]]
