"""What the usual headings of a table mean. A meaning counts only where the values in the column bear it out."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

_WORDS = {
    # Surest first: beside `y_true`, a column headed `label` is often the prediction.
    "true label": "y_true ytrue true_label true_labels true_class ground_truth groundtruth gold_label actual_label",
    "label": "label labels target",
    "label or class": "class y targets truth actual true gt gold category obs y_test y_val prediction_string "
    "predictionstring label_id label_ids label_name label_idx class_id class_name class_idx class_index category_id",
    "file": "file files filename file_name filenames fname path filepath file_path image_path img_path",
    "id": "id",
    "id or class": "ids uid uuid guid key idx image img image_name name sample example imageid",
    "tags": "tag tags",
    "groups": "group groups",
    "strata": "stratum strata",
    "count": "fold kfold folds cv epoch seed index split run trial repeat rep step iteration batch version row "
    "pred preds predict predicted prediction yhat argmax top1 no num number k n random outer inner",
    "measure": "confidence conf entropy margin uncertainty certainty maxprob nll logloss std variance",
    "measure or class": "loss score prob proba probability weight error time timestamp latency age total sum max",
    "class count": "count counts n num freq frequency support size len examples images",
    "remark": "note notes comment comments remark remarks",
    "summary": "total sum max",
    "total": "total totals grand_total",
    "total or mean": "sum mean average avg gesamt summe somme",
    "logits": "logit logits",
    "probabilities": "prob probs proba probas probability probabilities",
}
_MEANINGS = {meaning: frozenset(words.split()) for meaning, words in _WORDS.items()}
_LABELS, _IDS = ("true label", "label", "label or class"), ("file", "id", "id or class")
_ID_ENDINGS = ("_id", "_path", "_file")

_LONGEST = 200  # A longer heading has no usual meaning.
_WORD, _HUMP = re.compile(r"[^\W_]+"), re.compile(r"(?<=[a-z])(?=[A-Z][a-z]|ID)")
_SCORE = r"probabilit(?:y|ies)|probas?|probs?|logits?|scores?|pred(?:iction)?s?|oof"
_AROUND_A_CLASS = (
    rf"(?:\.?(?:[^\W_]+[_ ])*?(?:{_SCORE})(?:[_ .:=]+(?=-\d)|[_ .:=-]+)(?:(?:{_SCORE})[_ ])?|p_)(.+)",
    rf"(?:{_SCORE}|p|pr) ?[(\[](?:[\w ]+= ?)?(.+)[)\]]",
    rf"(?:{_SCORE})([0-9]+)",
    rf"(.+?)[_ .-](?:{_SCORE})",
)


@lru_cache(maxsize=64)
def key(heading: str) -> str:
    """A heading in lower case, with _ between its words.

    >>> key("True label"), key("ImageId"), key("Unnamed: 0")
    ('true_label', 'image_id', 'unnamed_0')
    """
    return "_".join(_WORD.findall(_HUMP.sub(" ", heading).casefold())) if len(heading) <= _LONGEST else ""


def means(heading: str, *meanings: str) -> bool:
    name = key(heading)
    return any(name in _MEANINGS[meaning] for meaning in meanings)


def mentions(heading: str, meaning: str) -> bool:
    return not _MEANINGS[meaning].isdisjoint(key(heading).split("_"))


def class_in(heading: str) -> str | None:
    """The class in a heading that also says that it holds a score.

    >>> [class_in(heading) for heading in ("prob_cat", ".pred_cat", "P(cat)", "cat logit", "y_pred_proba_cat", "cat")]
    ['cat', 'cat', 'cat', 'cat', 'cat', None]
    """
    matches = (re.fullmatch(pattern, heading, re.IGNORECASE) for pattern in _AROUND_A_CLASS)
    return next((match[1] for match in matches if match), None) if len(heading) <= _LONGEST else None


def is_score(heading: str) -> bool:
    """Whether the heading speaks of a score and of no class, as over a binary classifier's one column."""
    return re.fullmatch(rf"(y_)?({_SCORE})(_({_SCORE}))?", key(heading)) is not None


def label_rank(heading: str) -> int | None:
    """How surely the heading is that of the true labels: 0 is surest, and 2 could as well name a class."""
    return next((rank for rank, meaning in enumerate(_LABELS) if means(heading, meaning)), None)


def id_rank(heading: str) -> int | None:
    """How surely the heading is that of the rows' names: 0 is surest."""
    ranks = [*(means(heading, meaning) for meaning in _IDS), key(heading).endswith(_ID_ENDINGS)]
    return ranks.index(True) if any(ranks) and label_rank(heading) is None else None


def has_role(heading: str) -> bool:
    return means(heading, *_LABELS, *_IDS, "groups", "strata") or key(heading).endswith(_ID_ENDINGS)


def is_bookkeeping(heading: str) -> bool:
    """Whether whole numbers under this heading are labels, ids, folds or predictions. `poppy seed` is a class."""
    return has_role(heading) or all(has_role(word) or means(word, "count") for word in key(heading).split("_"))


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
