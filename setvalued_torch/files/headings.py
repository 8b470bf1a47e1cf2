"""What the usual headings of a table mean."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Surest first: beside `y_true`, a column headed `label` is often the prediction.
_LABELS = (
    _words("y_true ytrue true_label true_labels true_class ground_truth groundtruth gold_label actual_label"),
    _words("label labels target"),
    _words("class y targets truth actual true gt gold category obs y_test y_val prediction_string predictionstring")
    | _words("label_id label_name label_idx class_id class_name class_idx class_index category_id"),
)
_FILES = _words("file files filename file_name filenames fname path filepath file_path image_path img_path")
_IDS = _words("id ids uid uuid guid key idx image img image_name name sample example imageid")
GROUPS = _words("group groups")
STRATA = _words("stratum strata")
_ID_ENDINGS = ("_id", "_path", "_file")
_ROLES = frozenset().union(*_LABELS, _FILES, _IDS, GROUPS, STRATA)
TOTALS = _words("total totals grand_total")
_COUNTS = _words("fold kfold folds cv epoch seed index idx unnamed pred preds predicted prediction yhat argmax top1")
_SETTINGS = _words("seed index split run trial repeat rep step iteration batch version")  # Some also name classes.
_FILLERS = _words("no num number k n y label class val valid test random row outer inner")
_MEASURES = _words("confidence conf entropy margin uncertainty certainty max maxprob nll logloss std variance")
_AMOUNTS = _words("loss score prob proba probability weight error time timestamp latency age total sum max")

_LONGEST = 200  # A longer heading has no usual meaning.
_WORD, _HUMP = re.compile(r"[^\W_]+"), re.compile(r"(?<=[a-z])(?=[A-Z][a-z]|ID)")
_SCORE_WORD = r"probabilit(?:y|ies)|probas?|probs?|logits?|scores?|pred(?:iction)?s?|oof"
_PREFIXED = re.compile(rf"(\.?(?:[^\W_]+[_ ])*?(?:{_SCORE_WORD})[_ .:=-]+(?:(?:{_SCORE_WORD})[_ ])?|p_)(.+)", re.I)
_BRACKETED = re.compile(rf"((?:{_SCORE_WORD}|p|pr) ?[(\[](?:[\w ]+= ?)?)(.+)[)\]]", re.I)
_NUMBERED = re.compile(rf"({_SCORE_WORD})([0-9]+)", re.I)
_SUFFIXED = re.compile(rf"(.+?)([_ .-](?:{_SCORE_WORD}))", re.I)


class Affixed(NamedTuple):
    """A heading such as prob_cat: the class's name, and the words around it that say what the column holds."""

    affix: str
    name: str


def split_affix(heading: str) -> Affixed | None:
    """Take a heading apart, if it is of that sort.

    >>> [split_affix(heading).name for heading in ("prob_cat", ".pred_cat", "P(cat)", "cat logit", "y_pred_proba_cat")]
    ['cat', 'cat', 'cat', 'cat', 'cat']
    """
    if len(heading) > _LONGEST:
        return None
    for pattern in (_PREFIXED, _BRACKETED, _NUMBERED):
        if match := pattern.fullmatch(heading):
            return Affixed(match[1].casefold(), match[2])
    match = _SUFFIXED.fullmatch(heading)
    return Affixed(match[2].casefold(), match[1]) if match else None


def kind_in(words: str) -> str | None:
    """The kind of scores that a heading or an affix speaks of, if any."""
    return "logits" if "logit" in words.casefold() else "probabilities" if "prob" in words.casefold() else None


def is_score(heading: str) -> bool:
    """Whether the heading speaks of a score and of no class, as over a binary classifier's one column."""
    return re.fullmatch(rf"(y_)?({_SCORE_WORD})(_({_SCORE_WORD}))?", key(heading)) is not None


def key(heading: str) -> str:
    """A heading in lower case, with _ between its words.

    >>> key("True label"), key("ImageId"), key("Unnamed: 0")
    ('true_label', 'image_id', 'unnamed_0')
    """
    if len(heading) > _LONGEST or not heading:
        return ""
    return "_".join(_WORD.findall(_HUMP.sub(" ", heading).casefold()))


def label_rank(heading: str) -> int | None:
    """How surely the heading is that of the true labels: 0 is surest, and 2 could as well name a class."""
    name = key(heading)
    return next((rank for rank, names in enumerate(_LABELS) if name in names), None)


def id_rank(heading: str) -> int | None:
    """How surely the heading is that of the rows' names: 0 is surest."""
    name = key(heading)
    if label_rank(heading) is not None:
        return None
    ranks = (name in _FILES, name == "id", name in _IDS, name.endswith(_ID_ENDINGS))
    return ranks.index(True) if any(ranks) else None


def has_role(heading: str) -> bool:
    name = key(heading)
    return name in _ROLES or name.endswith(_ID_ENDINGS)


def is_bookkeeping(heading: str) -> bool:
    """Whether whole numbers under this heading are labels, ids, folds or predictions, however few the rows."""
    name = key(heading)
    has_sure_role = label_rank(heading) in (0, 1) or id_rank(heading) in (0, 1, 3) or name in GROUPS | STRATA
    return has_sure_role or not _COUNTS.isdisjoint(name.split("_"))


def is_setting(heading: str) -> bool:
    """Whether the heading may be that of a number that stays the same for a whole run."""
    return key(heading) in _SETTINGS


def has_other_words(heading: str) -> bool:
    """Whether a heading that speaks of bookkeeping says more besides, as the class `poppy seed` does."""
    parts = key(heading).split("_")
    return not has_role(heading) and not all(part in _COUNTS | _FILLERS or part.isdecimal() for part in parts)


def is_never_a_class(heading: str) -> bool:
    """ImageNet has a class named file, and there are classes named target, group and id."""
    name = key(heading)
    return name in _LABELS[0] or name in ("label", "labels", "groups", *STRATA)


def is_measure(heading: str) -> bool:
    """Whether the heading is that of a number worked out from the scores, such as the confidence."""
    return key(heading) not in _AMOUNTS and not _MEASURES.isdisjoint(key(heading).split("_"))


def is_amount(heading: str) -> bool:
    """Whether the heading may be that of such a number, or as well of a class: win, draw, loss."""
    return not _AMOUNTS.isdisjoint(key(heading).split("_"))


def label_column_among(
    headings: Sequence[str], columns: Sequence[int], cells_of: Callable[[int], Sequence[str]], path: Path
) -> int | None:
    """Which of `columns` is headed as the true labels. Two equally good ones must say the same."""
    ranks = {column: rank for column in columns if (rank := label_rank(headings[column])) is not None}
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    for other in best[1:]:
        ours, theirs = cells_of(best[0]), cells_of(other)
        if not len(set(zip(ours, theirs, strict=True))) == len(set(ours)) == len(set(theirs)):
            raise ValueError(
                f"{path}: both {headings[best[0]]!r} and {headings[other]!r} could hold the true labels; "
                "choose one with --label-column."
            )
    return best[0] if best else None
