"""Headings that are made of a prefix, a class and a suffix, such as prob_cat, Tree (cat) or cat_pred_proba."""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple, Self

from setvalued_torch.inputs.spelling import Words, words

_MOST_WORDS = 40


class Pattern(NamedTuple):
    prefix: Words
    suffix: Words

    @classmethod
    def shared_by(cls, headings: Sequence[str]) -> Self:
        """The words that all of two or more headings start and end with. Each keeps at least one of its own."""
        if len(parts := list(map(words, headings))) < 2:
            return cls((), ())
        spare = min(map(len, parts)) - 1
        first = min(spare, _shared_start(parts))
        last = min(spare - first, _shared_start([part[::-1] for part in parts]))
        return cls(parts[0][:first], parts[0][len(parts[0]) - last :])

    def fits(self, heading: str) -> bool:
        own, start, end = words(heading), len(self.prefix), len(self.suffix)
        return len(own) > start + end and own[:start] == self.prefix and own[len(own) - end :] == self.suffix


def _shared_start(parts: list[Words]) -> int:
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*parts, strict=False))))


def patterns_for(names: Sequence[str], headings: Sequence[str]) -> Iterator[tuple[Pattern, list[int]]]:
    """Each pattern that gives a heading for every one of two or more names, with the places of those headings.

    >>> list(patterns_for(["cat", "red fox"], ["age", "P(red.fox)", "P(cat)"]))
    [(Pattern(prefix=('p',), suffix=()), [2, 1])]
    """
    wanted = list(dict.fromkeys(map(words, names)))
    if not 1 < len(wanted) <= len(headings):
        return
    place_of = {own: place for place, own in enumerate(map(words, headings)) if len(own) <= _MOST_WORDS}
    first = wanted[0]
    for own in place_of:
        for start in range(len(own)):
            prefix, suffix = own[:start], own[start + len(first) :]
            if own == prefix + first + suffix and all(prefix + name + suffix in place_of for name in wanted):
                yield Pattern(prefix, suffix), [place_of[prefix + name + suffix] for name in wanted]
