"""Any allowed combination of arguments, on scores from nearly perfect to nearly random, against the definitions."""

import math
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import setvalued_torch as sv
from tests import reference
from tests.catalogue import draw, noise_for, seeded, stored_fit

EXAMPLES, LENGTH = 30, 4
ROWS = EXAMPLES * LENGTH
SLACK = 1e-11  # the scores are float64, as the reference is


@st.composite
def rules(pick, classes):
    def one_of(*options):
        return pick(st.sampled_from(options))

    kind = one_of(sv.AverageError, sv.AverageError, sv.APS, sv.RAPS, sv.AverageSize)
    keywords = {"min_size": one_of(0, 0, 1, 2), "dim": one_of(-1, 1), "from_logits": one_of(True, False)}
    if kind in (sv.AverageError, sv.AverageSize):
        keywords |= one_of({}, {"max_size": max(2, classes - 1)}, {"max_pointwise_error": 0.37})
        keywords |= one_of({}, {"class_counts": [1 + label**2 for label in range(classes)]})
    else:
        keywords["randomized"] = one_of(True, False)
    if kind is sv.AverageSize:
        return kind, {"size": one_of(0.5, 1.25, 2)} | keywords
    if kind is sv.RAPS:
        keywords |= {"penalty": one_of(0, 0.013, 3), "k_reg": one_of(0, 1, 50)}
    by_class = [] if "class_counts" in keywords else [{"per_class": True}]
    keywords |= one_of({}, {"per_stratum": 2}, {"per_difficulty": 3}, *by_class)
    guarantee = one_of("plugin", "marginal", "pac")
    unit = "row" if guarantee == "pac" else one_of("row", "example")
    return kind, {"error": one_of(0.02, 0.1, 0.35), "guarantee": guarantee, "unit": unit} | keywords


class Defined:
    """A rule's parts on some rows. A higher conformity is better, for APS too."""

    def __init__(self, rule, scores, noise, strata):
        self.rule, self.ranked = rule, reference.Ranked(scores, rule.from_logits)
        self.floor, self.cap, self.strata = self.ranked.floor(rule), self.ranked.cap(rule), strata.numpy()
        counts = getattr(rule, "class_counts", None)
        self.conformity = self.ranked.p / (np.array(counts) / sum(counts) if counts else 1)
        if isinstance(rule, sv.APS):
            self.conformity = 1 - self.ranked.adaptive_score(rule, noise)

    def groups(self):
        """For each label of each row, and which rows a fit may use."""
        rule, usable = self.rule, np.ones(ROWS, bool)
        groups = np.zeros((ROWS, 1), int)
        if getattr(rule, "per_class", False):
            groups = np.arange(self.floor.shape[1])[None]
        elif getattr(rule, "per_stratum", None):
            groups = self.strata[:, None]
        elif getattr(rule, "per_difficulty", None):
            ordered = np.sort(self.ranked.p, axis=1)
            odds = np.log(ordered[:, :-1].sum(1) / ordered[:, -1])[:, None] - stored_fit(rule)["edges"]
            groups, usable = (odds > 1e-9).sum(1, keepdims=True), (abs(odds) > 1e-9).all(1)
        return np.broadcast_to(groups, self.floor.shape), usable

    def sets(self, slack):
        threshold = 1 - np.asarray(self.rule.threshold) if isinstance(self.rule, sv.APS) else self.rule.threshold
        threshold = np.atleast_1d(threshold)[self.groups()[0]]
        margin = slack * (1 if isinstance(self.rule, sv.APS) else self.conformity)
        return (self.conformity + margin >= threshold) & self.cap | self.floor


def assert_error_is_met_and_no_more(rule, defined, labels):
    groups, usable = defined.groups()
    missed = [~defined.sets(slack)[range(ROWS), labels] for slack in (SLACK, -SLACK)]
    own_groups, thresholds = groups[range(ROWS), labels], np.atleast_1d(stored_fit(rule)["threshold"])
    own, own_threshold = defined.conformity[range(ROWS), labels], thresholds[own_groups]
    with np.errstate(invalid="ignore"):
        just_above = np.isclose(own_threshold, own - abs(own) * 2**-18, rtol=1e-9, atol=0)
    for group in np.unique(own_groups[usable]):
        rows = usable & (own_groups == group)
        if np.count_nonzero(tied := rows & just_above) > 1:  # the threshold keeps its distance from ties
            missed[1] |= tied
        units = np.arange(ROWS)[rows] // (LENGTH if rule.unit == "example" else 1)
        count, sizes = len(np.unique(units)), np.bincount(units)[units]
        least, most = (sum(Fraction(1, int(size)) for size in sizes[each[rows]]) for each in missed)
        allowed = count - reference.rows_to_cover(rule, count)
        if rule.unit == "example":
            spare = rule.guarantee == "marginal"
            allowed = (count + spare) * Fraction(str(rule.error)) - spare
        assert least <= max(allowed, 0)
        assert most > allowed or thresholds[group] == math.inf


@pytest.mark.slow
@settings(max_examples=250)
@given(st.data(), st.sampled_from([3, 5, 40]), st.sampled_from([0.05, 1, 4, 15]), st.integers(0, 999))
def test_fit_call_save_and_load(tmp_path_factory, data, classes, scale, seed):
    kind, keywords = data.draw(rules(classes))
    rule, strata = kind(**keywords), torch.randint(2, (ROWS,), generator=seeded(seed))
    noise = noise_for(rule, ROWS)
    beside = noise | ({"strata": strata} if keywords.get("per_stratum") else {})
    beside = {name: values.view(EXAMPLES, LENGTH) for name, values in beside.items()}

    def rows_of(seed):
        logits, labels = draw(ROWS, classes, seed, scale)
        scores = logits.double() if rule.from_logits else logits.double().softmax(-1)
        shaped = scores.view(EXAMPLES, LENGTH, classes).movedim(-1, rule.dim)
        return shaped, labels, Defined(rule, scores, noise.get("noise"), strata)

    scores, labels, defined = rows_of(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sv.GuaranteeWarning)  # too few rows, or ties
            rule.fit(scores, labels.view(EXAMPLES, LENGTH), **beside)
    except sv.InfeasibleError:
        assert defined.floor.sum() > ROWS * rule.size if kind is sv.AverageSize else rule.max_size
        return
    if kind is sv.AverageSize:
        budget, left_out = math.floor(ROWS * rule.size), defined.cap & ~defined.sets(SLACK)
        with_next = defined.sets(SLACK) | left_out & (defined.conformity >= defined.conformity[left_out].max(initial=0))
        assert defined.sets(-SLACK).sum() <= budget
        assert with_next.sum() > budget or not left_out.any()
    elif not (getattr(rule, "per_difficulty", None) and rule.unit == "example"):  # whose rows for edges are random
        assert_error_is_met_and_no_more(rule, defined, labels.numpy())

    scores, _, defined = rows_of(seed + 1)
    sets = rule(scores, **beside)
    flat = sets.movedim(rule.dim, -1).reshape(ROWS, classes).numpy()
    assert (defined.sets(-SLACK) <= flat).all()
    assert (flat <= defined.sets(SLACK)).all()

    rule.save_calibration(path := tmp_path_factory.getbasetemp() / "combination.json")
    loaded = kind(**keywords)
    loaded.load_state_dict(rule.state_dict())
    for other in (sv.Rule.from_calibration(path), loaded, pickle.loads(pickle.dumps(rule))):
        assert torch.equal(other(scores, **beside), sets)
