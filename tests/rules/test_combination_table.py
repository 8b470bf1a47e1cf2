"""The table of combinations against the rules themselves: every cell is fitted, or refused with its reason."""

import inspect
from itertools import combinations

import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.rules.combinations import CONFLICTS, KEYWORDS, REQUIRED, RULES, UNTRACKABLE
from tests.catalogue import draw, noise_for

LOGITS, LABELS = draw(1200, classes=4, scale=1.5)
LOGITS, LABELS, STRATA = LOGITS.view(600, 2, 4), LABELS.view(600, 2), torch.arange(600) % 2
SAMPLES = {
    "error": 0.3,
    "size": 2.5,
    "k": 2,
    "cost": 0.1,
    "beta": 2.0,
    "offset": 0.05,
    "guarantee": "plugin",
    "delta": 0.2,
    "per_class": True,
    "per_difficulty": 2,
    "per_stratum": 2,
    "class_counts": (4, 3, 2, 1),
    "unit": "example",
    "unfamiliar_share": 0.02,
    "class_weight": (1.0, 1.0, 1.25, 1.0),
    "min_size": 1,
    "max_size": 3,
    "max_pointwise_error": 0.45,
    "randomized": False,
    "seed": 3,
    "penalty": 0.1,
    "k_reg": 2,
    "conformity": torch.sqrt,
}
"""A value for each keyword that is not its default."""

every_row = pytest.mark.parametrize("name", RULES)


def made(name, *keywords):
    required = [keyword for keyword in RULES[name].keywords if KEYWORDS[keyword].default is REQUIRED]
    return getattr(sv, name)(**{keyword: SAMPLES[keyword] for keyword in (*required, *keywords)})


def labels_for(rule):
    return torch.nn.functional.one_hot(LABELS) if rule.multilabel else LABELS


def fitted_sets(rule):
    beside = noise_for(rule, 600, 2) | ({"strata": STRATA} if getattr(rule, "per_stratum", None) else {})
    return rule.fit(LOGITS, labels_for(rule), **beside)(LOGITS, **beside)


def test_the_table_has_every_public_rule():
    classes = {name: getattr(sv, name) for name in ("Rule", *sv.__all__) if name[0].isupper()}
    assert {name for name, each in classes.items() if issubclass(each, sv.Rule)} == {"Rule", *RULES}


@every_row
def test_a_row_of_the_table_is_the_rules_signature(name):
    parameters = inspect.signature(getattr(sv, name)).parameters.values()
    defaults = [(each.name, REQUIRED if each.default is each.empty else each.default) for each in parameters]
    layout = [("dim", -1), ("from_logits", True), ("ignore_index", -100), ("multilabel", name == "FalseDiscovery")]
    assert defaults == [(keyword, KEYWORDS[keyword].default) for keyword in RULES[name].keywords] + layout


@every_row
@pytest.mark.filterwarnings("ignore:delta=0.2 has no effect", "ignore:.* counts every row as independent")
def test_every_pair_of_keywords_is_fitted_or_refused(name):
    for pair in [*combinations(KEYWORDS, 1), *combinations(KEYWORDS, 2)]:
        if not set(pair) <= set(RULES[name].keywords):
            with pytest.raises(TypeError, match="unexpected keyword"):
                made(name, *pair)
        elif set(pair) == {"guarantee", "class_weight"}:
            assert made(name, *pair).guarantee == "plugin"
            with pytest.raises(ValueError, match="give no pac guarantee"):
                getattr(sv, name)(0.3, guarantee="pac", class_weight=SAMPLES["class_weight"])
        elif reason := CONFLICTS.get(pair) or CONFLICTS.get(pair[::-1]):
            with pytest.raises(ValueError, match=reason):
                made(name, *pair)
        else:
            rule = made(name, *pair)
            result = sv.evaluate(fitted_sets(rule), labels_for(rule), multilabel=rule.multilabel)
            assert [getattr(rule, keyword) for keyword in pair] == [SAMPLES[keyword] for keyword in pair]
            assert 0 < result.mean_size <= getattr(rule, "size", 3.9), pair
            error = getattr(
                result, {"SelectiveError": "answered_error", "FalseDiscovery": "false_share"}.get(name, "error")
            )
            assert error <= SAMPLES["error"] + 0.03, pair  # tuning and edges leave some rows out of the fit


@every_row
@pytest.mark.filterwarnings("ignore:delta=0.2 has no effect", "ignore:.* counts every row as independent")
def test_every_keyword_is_tracked_or_refused(name):
    for keyword in RULES[name].keywords:
        rule = made(name, keyword)
        full = torch.ones_like(fitted_sets(rule))
        if RULES[name].can_track and keyword not in UNTRACKABLE:
            before = rule.threshold
            assert rule.track(full, LABELS).threshold != before
        else:
            with pytest.raises(ValueError, match="moves the one threshold of an AverageError or an AverageSize"):
                rule.track(full, LABELS)
