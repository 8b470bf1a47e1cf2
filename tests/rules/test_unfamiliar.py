"""`unfamiliar_share`: the gate, the bound on known classes, the known answers, and what it refuses."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

import setvalued_torch as sv
from tests.catalogue import draw, noise_for, seeded

RULES = {
    "threshold": partial(sv.AverageError, 0.2, min_size=1),
    "aps": partial(sv.APS, 0.2),
    "raps": partial(sv.RAPS, 0.2, penalty=0.05, k_reg=2, min_size=1),
}
LOGITS, LABELS = draw(999)


@pytest.mark.parametrize("new_rule", RULES.values(), ids=RULES)
def test_the_least_familiar_rows_get_nothing_and_count_as_misses(new_rule, path):
    rule = new_rule(unfamiliar_share=0.05)
    noise = noise_for(rule, 999)
    prediction = rule.fit(LOGITS, LABELS, **noise).predict(LOGITS, **noise)
    order = LOGITS.amax(1).argsort()
    assert set(prediction.is_unfamiliar.nonzero().flatten().tolist()) == set(order[:49].tolist())
    assert not prediction.sets[prediction.is_unfamiliar].any()
    assert prediction.sets[order[50:], LABELS[order[50:]]].sum() >= 800
    assert torch.equal(prediction.sets, rule(LOGITS, **noise))
    assert new_rule().fit(LOGITS, LABELS).predict(LOGITS).is_unfamiliar is None


def population(kind):
    logits, labels = draw(20_000, classes=5, seed=3, scale=4.0 if kind == "saturated" else 2.0, ties=kind == "tied")
    return (logits.mul(30).softmax(1).log() if kind == "saturated" else logits), labels


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning", "ignore::setvalued_torch.InputWarning")
@pytest.mark.parametrize("kind", ["smooth", "tied", "saturated"])
@pytest.mark.parametrize("rule_class", [sv.AverageError, sv.APS])
def test_each_guarantee_holds_on_known_classes(rule_class, kind):
    (logits, labels), generator, runs = population(kind), seeded(0), 150
    errors = {"marginal": [], "pac": []}
    for _ in range(runs):
        drawn = torch.randint(len(labels), (59,), generator=generator)
        for guarantee, found in errors.items():
            delta = {"delta": 0.2} if guarantee == "pac" else {}
            rule = rule_class(0.2, guarantee=guarantee, unfamiliar_share=0.1, **delta).fit(logits[drawn], labels[drawn])
            found.append(1 - rule(logits[:5000])[range(5000), labels[:5000]].double().mean().item())
    margin = 3 * math.hypot(np.std(errors["marginal"]) / math.sqrt(runs), 0.004)
    assert np.mean(errors["marginal"]) <= 0.2 + margin
    assert kind != "smooth" or np.mean(errors["marginal"]) >= 0.2 - margin
    assert np.count_nonzero(np.array(errors["pac"]) > 0.2) <= binom.ppf(0.99, runs, 0.2)


def test_known_answers_on_cifar100(cifar100, path):
    logits, labels = cifar100[0][:, :80], cifar100[1]
    is_known, is_new = labels < 80, torch.arange(10_000) >= 5000
    rule = sv.AverageError(0.1, unfamiliar_share=0.05).fit(logits[is_known & ~is_new], labels[is_known & ~is_new])
    known = rule.predict(logits[is_known & is_new])
    result = sv.evaluate(known, labels[is_known & is_new])
    assert (rule.ready().gate.level, rule.threshold) == pytest.approx((3.607272, 0.0136329), rel=1e-5)
    assert (round(result.error, 4), round(result.mean_size, 3), known.is_unfamiliar.sum()) == (0.0955, 2.310, 194)
    assert (~rule(logits[~is_known & is_new]).any(1)).sum() == 456


def test_known_answers_on_imagenet(imagenet):
    logits, labels = imagenet[0][:, :500], imagenet[1]
    known, generator, shares = (labels < 500).nonzero().flatten(), seeded(0), []
    for _ in range(50):
        half = known[torch.randperm(len(known), generator=generator)[: len(known) // 2]]
        rule = sv.AverageError(0.1, unfamiliar_share=0.05).fit(logits[half], labels[half])
        shares.append(1 - rule(logits[labels >= 500]).any(1).double().mean().item())
    assert np.mean(shares) == pytest.approx(0.94, abs=0.02)


def test_each_stratum_has_its_own_gate():
    strata = torch.arange(999) % 2
    logits = LOGITS + 20 * strata[:, None]
    rule = sv.AverageError(0.2, per_stratum=2, unfamiliar_share=0.05).fit(logits, LABELS, strata=strata)
    for stratum in (0, 1):
        alone = sv.AverageError(0.2, unfamiliar_share=0.05).fit(logits[strata == stratum], LABELS[strata == stratum])
        assert torch.equal(rule(logits, strata=stratum), alone(logits))
    assert rule.predict(logits, strata=strata).is_unfamiliar.sum() == 48
    assert rule(logits - 50, strata=-100).all()


def test_an_unusable_row_keeps_its_full_set(path):
    rule = sv.AverageError(0.2, unfamiliar_share=0.1).fit(*draw(500, classes=3))
    assert rule([[math.nan, -9, -9], [math.inf, -9, -9], [-math.inf] * 3]).all()
    assert not rule([-9.0, -9, -9]).any()


def test_a_table_in_another_order_keeps_its_marks():
    table = pd.DataFrame(LOGITS.numpy(), columns=list("abcdefghij"))
    rule = sv.AverageError(0.2, unfamiliar_share=0.05).fit(table, LABELS)
    assert torch.equal(rule.predict(table.iloc[:, ::-1]).is_unfamiliar, rule.predict(LOGITS).is_unfamiliar)


def test_too_few_rows_are_warned_of():
    with pytest.warns(sv.GuaranteeWarning, match="no input can be called unfamiliar"):
        rule = sv.AverageError(0.2, unfamiliar_share=0.05).fit(LOGITS[:18], LABELS[:18])
    assert torch.equal(rule(LOGITS), sv.AverageError(0.2).fit(LOGITS[:18], LABELS[:18])(LOGITS))
    with pytest.warns(sv.GuaranteeWarning, match="every other set is full"):
        rule = sv.AverageError(0.2, guarantee="pac", unfamiliar_share=0.15).fit(LOGITS[:40], LABELS[:40])
    assert set(rule(LOGITS).sum(1).tolist()) == {0, 10}


def test_a_cap_that_the_gate_puts_out_of_reach_names_it():
    sv.AverageError(0.2, max_size=3).fit(LOGITS, LABELS)
    with pytest.raises(sv.InfeasibleError, match="unfamiliar_share turns away"):
        sv.AverageError(0.2, max_size=3, unfamiliar_share=0.19).fit(LOGITS, LABELS)


def test_what_has_no_sound_meaning_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"must be below error=0\.1"):
        sv.AverageError(0.1, unfamiliar_share=0.1)
    rule = sv.AverageError(0.2, unfamiliar_share=0.05, unit="row").fit(LOGITS, LABELS)
    with pytest.raises(ValueError, match="vector scaling erases"):
        sv.SetValuedClassifier(torch.nn.Identity(), rule, scaling=sv.VectorScaling())
    model = sv.SetValuedClassifier(torch.nn.Identity(), rule)
    with pytest.raises(ValueError, match="vector scaling erases"):
        model.scaling = sv.VectorScaling()
    model.save_calibration(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="fitted on logits"):
        sv.SetValuedClassifier.from_calibration(torch.nn.Softmax(1), tmp_path / "fit.json", from_logits=False)


@pytest.mark.parametrize("normalise", [torch.log_softmax, torch.softmax])
@pytest.mark.parametrize("temperature", [1.0, 2.0])
def test_scores_that_lost_their_height_are_warned_of_at_any_call(normalise, temperature):
    rule = sv.AverageError(0.2, unfamiliar_share=0.05)
    model = sv.SetValuedClassifier(torch.nn.Identity(), rule, temperature).calibrate([(LOGITS, LABELS)], progress=False)
    model(LOGITS)
    with pytest.warns(sv.ScoreKindWarning, match="turn every input away"):
        model(normalise(LOGITS[:1], 1))
    with pytest.warns(sv.ScoreKindWarning, match="catch fewer unknown inputs"):
        rule.fit(LOGITS.log_softmax(1), LABELS)
    assert rule(LOGITS.log_softmax(1)).any()
