"""What a name or a number says, however it is spelt."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

Words = tuple[str, ...]

_SHOWN = 8
_BLANKS = {"", "nan", "na", "n/a", "<na>", "#n/a", "null", "\\n", "?"}
# A number, a run of letters, or a symbol that tells classes apart, as in C++, A- and <=50K. The rest only separates.
_WORD = re.compile(
    r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?"
    r"|[^\W\d_]+"
    r"|-(?![\w ])"
    r"""|[^\w\s.,:;/()\[\]{}'"-]"""
)


def parse_number(cell: str) -> float | None:
    """The value of a cell written with a decimal point or a decimal comma, or None if it is no number."""
    if "_" in cell:  # Python would read the name 0_1 as 1.
        return None
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def parse_whole_number(cell: str) -> int | None:
    """The value of a cell such as 3, 3.0 or 3e+00, or None if it is no whole number."""
    value = parse_number(cell)
    if value is None or not value.is_integer():
        return None
    return int(cell) if cell.isdecimal() and len(cell) < 100 else int(value)  # A float would round a long id.


def are_whole_numbers(cells: Iterable[str]) -> bool:
    return all(parse_whole_number(cell) is not None for cell in cells)


def is_blank(cell: str) -> bool:
    """Whether this is how pandas, R, a database or Weka writes a missing value."""
    return cell.strip().casefold() in _BLANKS


def nfc_form(name: str) -> str:
    """The name in Unicode's composed form. macOS spells é as two characters where other systems use one."""
    return unicodedata.normalize("NFC", name)


@lru_cache(maxsize=2**14)
def words(name: str) -> Words:
    """The name with case and punctuation aside.

    >>> words("Sea_Lion"), words("P(red.fox)"), words("prob_-1.0"), words("A-")
    (('sea', 'lion'), ('p', 'red', 'fox'), ('prob', '-1'), ('a', '-'))
    """
    parts = [name] if parse_whole_number(name) is not None else _WORD.findall(nfc_form(name))
    return tuple(map(_plain, parts)) or (name.strip(),)


def without_words(name: str, first: int, last: int) -> str:
    """The name as it is written, less its `first` and its `last` so many words."""
    found = list(_WORD.finditer(name := nfc_form(name)))
    return name[found[first].start() : found[-1 - last].end()]


def _plain(word: str) -> str:
    number = None if word.isalpha() else parse_whole_number(word)
    return unicodedata.normalize("NFKC", word).casefold() if number is None else str(number)


def listed(names: Sequence[object]) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = map(str, names if len(names) <= _SHOWN else [*names[: _SHOWN - 2], "...", names[-1]])
    return ", ".join(name if name.isprintable() and len(name) <= 40 else repr(name[:40]) for name in shown)
