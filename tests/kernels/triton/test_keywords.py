"""Strata, levels of difficulty, class counts, examples and tracking, through the kernels, against the definitions."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import setvalued_torch as sv
from tests import reference
from tests.catalogue import noise_for
from tests.kernels.triton.hard_inputs import awkward

SLACK, PIXELS = 1e-5, 40
COUNTS = [round(500 * 0.955**label) for label in range(100)]
RULES = {
    "strata": partial(sv.AverageError, 0.1, per_stratum=3, max_size=40),
    "APS by stratum": partial(sv.APS, 0.1, per_stratum=3, min_size=2),
    "difficulty": partial(sv.AverageError, 0.1, per_difficulty=5),
    "RAPS by difficulty": partial(sv.RAPS, 0.1, penalty=0.01, k_reg=2, per_difficulty=3),
    "counts": partial(sv.AverageError, 0.1, class_counts=COUNTS, max_pointwise_error=0.31),
    "counts by difficulty": partial(sv.AverageError, 0.1, class_counts=COUNTS, per_difficulty=2, from_logits=False),
    "counts to a size": partial(sv.AverageSize, 2.5, class_counts=COUNTS),
    "examples": partial(sv.AverageError, 0.1, unit="example", guarantee="pac"),
    "APS on examples": partial(sv.APS, 0.1, unit="example", per_stratum=3),
}


def beside(rule, examples):
    """Each example has one stratum."""
    strata = {"strata": torch.arange(examples) % 3} if getattr(rule, "per_stratum", None) else {}
    return strata | noise_for(rule, examples, PIXELS)


def as_pixels(scores):
    return scores.view(-1, PIXELS, 100).transpose(1, 2).contiguous()


def thresholds_of(rule, scores, shift):
    """For each row, with its difficulty moved by `shift`."""
    thresholds = np.atleast_1d(rule.threshold)
    if getattr(rule, "per_difficulty", None):
        logits = np.sort((scores.double() if rule.from_logits else scores.double().log()).numpy())
        odds = logsumexp(logits[:, :-1] - logits[:, -1:], axis=1) + shift
        return thresholds[np.searchsorted(rule.fitted.state.partition.edges, odds), None]
    return thresholds[np.arange(len(scores)) // PIXELS % len(thresholds), None]


def defined_sets(rule, scores, noise, slack):
    """A row within rounding of an edge may have either level."""
    ranked = reference.Ranked(scores, rule.from_logits)
    ranked.mass_above = ranked.mass_above - slack
    one, other = (thresholds_of(rule, scores, shift) for shift in (-SLACK, SLACK))
    if isinstance(rule, sv.APS):
        highest = np.maximum(one, other) if slack > 0 else np.minimum(one, other)
        return (ranked.adaptive_score(rule, noise) <= highest) | ranked.floor(rule)
    lowest = np.minimum(one, other) if slack > 0 else np.maximum(one, other)
    conformity = ranked.p / (np.divide(COUNTS, sum(COUNTS)) if rule.class_counts else 1)
    return (conformity >= lowest * (1 - slack)) & ranked.cap(rule) | ranked.floor(rule)


@pytest.mark.parametrize("new_rule", RULES.values(), ids=RULES)
def test_fit_and_sets(device, new_rule, cifar100, launches):
    rule, exact = new_rule(dim=1), new_rule(dim=1)
    logits, labels = cifar100[0].float(), cifar100[1][:4000].view(-1, PIXELS)
    known, new = logits[:4000], torch.cat([logits[-92:], awkward(logits), logits[:4]])
    known, new = (part if rule.from_logits else part.softmax(1) for part in (known, new))
    rule.fit(as_pixels(known).to(device), labels.to(device), **beside(rule, 100))
    exact.fit(as_pixels(known).double(), labels, **beside(rule, 100))  # float64 takes the portable path
    np.testing.assert_allclose(rule.threshold, exact.threshold, rtol=SLACK)

    new[-4, 3], new[-3, 99], new[-2], new[-1] = math.nan, math.inf, -math.inf, math.nan
    given = beside(rule, 4)
    found = rule(as_pixels(new).to(device), **given).transpose(1, 2).reshape(-1, 100).cpu().numpy()
    noise = given["noise"].flatten()[:-4] if "noise" in given else None
    tight, loose = (defined_sets(rule, new[:-4], noise, slack) for slack in (-SLACK, SLACK))
    assert (tight <= found[:-4]).all()
    assert (found[:-4] <= loose).all()
    assert (tight != loose).mean() < 0.01
    assert found[-4:].all()
    assert launches[-1] == "_label_sets"


def test_a_tracked_threshold_reaches_the_kernel(device, cifar100):
    logits, labels = (part[:200].to(device) for part in cifar100)
    rule = sv.AverageError(0.1).fit(logits, labels)
    before = rule(logits)
    after = rule.track(before, labels.roll(1))(logits)
    assert after.sum() > before.sum()
    assert np.array_equal(after.cpu(), reference.sets(rule, logits.cpu()))


@pytest.mark.parametrize("strata", [None, 3])
@pytest.mark.parametrize("new_rule", [sv.SelectiveError, partial(sv.AverageError, unfamiliar_share=0.05)])
def test_a_gate_empties_the_rows_that_it_does_in_float64(device, new_rule, strata, cifar100):
    rule, exact = (new_rule(0.1, per_stratum=strata) for _ in range(2))
    logits, labels = (part[:2000] for part in cifar100)
    given = {"strata": torch.arange(1500) % 3} if strata else {}
    rule.fit(logits[:1500].float().to(device), labels[:1500].to(device), **given)
    exact.fit(logits[:1500].double(), labels[:1500], **given)
    new, given = logits[1500:].float().clone(), {name: values[:500] for name, values in given.items()}
    new[0, 0], new[1] = math.nan, -math.inf
    sets = rule(new.to(device), **given).cpu()
    assert torch.equal(sets, exact(new.double(), **given))
    assert sets[:2].all()
    assert 0 < (~sets.any(1)).sum() < 400
