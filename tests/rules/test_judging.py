import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import betabinom

import setvalued_torch as sv
from setvalued_torch.evaluation import null_distributions
from tests.catalogue import draw, seeded
from tests.rules.test_examples import texts


def sets_with_misses(misses, rows):
    return torch.tensor([[False, True]] * misses + [[True, False]] * (rows - misses)), torch.zeros(rows, dtype=int)


@pytest.mark.parametrize(("misses", "outcome"), [(0, "within"), (520, "within"), (650, "luck"), (950, "broken")])
def test_the_three_verdicts_follow_the_beta_binomial(misses, outcome):
    verdict = sv.AverageError(0.1).fit(*draw(100, 2)).judge(*sets_with_misses(misses, 5000))
    assert (verdict.outcome, verdict.value, verdict.rows, verdict.calibration_rows) == (
        outcome,
        misses / 5000,
        5000,
        100,
    )
    assert verdict.p_value == pytest.approx(betabinom.sf(misses - 1, 5000, 101 - 91, 91))
    assert verdict.assumed == ()


def test_the_chances_of_a_sum():
    parts = [null_distributions.miss_distribution(rows, 50, 4) for rows in (3, 20, 7)]
    assert null_distributions.distribution_of_sum(parts) == pytest.approx(
        np.convolve(np.convolve(*parts[:2]), parts[2]), abs=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("new_rule", "old", "new"),
    [
        (partial(sv.AverageError, 0.1), 100, 50_000),
        (partial(sv.AverageError, 0.1, guarantee="plugin"), 20, 2000),
        (partial(sv.APS, 0.1), 2000, 30),
        (partial(sv.AverageError, 0.2, per_class=True), 200, 2000),
        (partial(sv.AverageError, 0.2, per_difficulty=3), 100, 2000),
        (partial(sv.AverageSize, 1.5), 100, 50_000),
        (partial(sv.AverageSize, 1.9, max_size=2), 2000, 5),
    ],
    ids=lambda value: repr(value()) if callable(value) else None,
)
def test_false_alarms_stay_under_one_percent(new_rule, old, new):
    logits, labels = draw(200_000, 4)
    generator, rule, alarms = seeded(1), new_rule(), 0
    for _ in range(400):
        before, after = (torch.randint(200_000, (rows,), generator=generator) for rows in (old, new))
        rule.fit(logits[before], labels[before])
        given = rule.predict(logits[after]) if getattr(rule, "per_difficulty", None) else rule(logits[after])
        alarms += rule.judge(given, labels[after]).outcome == "broken"
    assert alarms <= 10  # at 1 %, more come once in 400 seeds


def test_examples_raise_no_false_alarm_where_their_rows_would():
    def outcomes(unit):
        rule, draws = sv.AverageError(0.2, unit=unit), (texts(15, 200, seed + 500) for seed in range(60))
        fits = ((rule.fit(*texts(15, 200, seed)), new) for seed, new in enumerate(draws))
        return [rule.judge(rule(logits), labels).outcome for rule, (logits, labels) in fits]

    assert outcomes("example").count("broken") == 0
    assert outcomes("row").count("broken") > 6


def test_a_real_shift_is_found(cifar100):
    logits, labels = cifar100
    old, new, truth = (logits[:5000], labels[:5000]), logits[5000:], labels[5000:]
    for rule, unshifted in [(sv.AverageError(0.1), "luck"), (sv.AverageError(0.1, per_class=True), "within")]:
        assert rule.fit(*old).judge(rule(new), truth).outcome == unshifted
        assert rule.judge(rule(2 * new), truth).outcome == "broken"
    rule = sv.AverageSize(3).fit(*old)
    assert [rule.judge(rule(scale * new)).outcome for scale in (2, 1, 0.8)] == ["within", "within", "broken"]


def test_one_broken_stratum_does_not_hide_in_the_mean():
    (logits, labels), strata = draw(8000), torch.arange(8000) % 20
    rule = sv.AverageError(0.1, per_stratum=20).fit(logits, labels, strata=strata)
    sets = rule(logits, strata=strata) | (strata < 4)[:, None]
    sets[7::80] = False
    verdict = rule.judge(sets, labels, strata=strata)
    assert verdict.value < 0.1
    assert (verdict.outcome, verdict.groups[0].group, verdict.groups[1].outcome) == ("broken", "stratum 7", "within")
    assert f"overall and {verdict.groups[0].value:.4g} in stratum 7, against 0.1" in repr(verdict)


def test_a_file_without_its_rows_says_what_was_assumed(tmp_path):
    path = tmp_path / "file.json"
    sv.AverageError(0.1).fit(*draw(100, 2)).save_calibration(path)
    document = json.loads(path.read_text())
    del document["fitted"]["rows"], document["checksum"]
    path.write_text(json.dumps(document | {"version": 1}))
    rule, answers = sv.Rule.from_calibration(path), sets_with_misses(750, 5000)
    assert rule.judge(*answers).outcome == "broken"
    assert "1,000 were assumed" in repr(rule.judge(*answers))
    assert rule.judge(*answers, calibration_rows=100).outcome == "luck"


def test_rules_that_need_no_fit():
    logits, labels = draw(3000)
    assert sv.TopK(2).judge(sv.TopK(2)(logits)).outcome == "within"
    assert sv.TopK(2).judge(sv.TopK(3)(logits)).outcome == "broken"
    rule = sv.PointwiseError(0.1)
    assert [rule.judge(rule(scale * logits), labels).outcome for scale in (1, 4)] == ["within", "broken"]
    with pytest.raises(ValueError, match="no bound to judge"):
        sv.Penalized(0.1).judge(rule(logits), labels)


def test_text_labels_go_by_the_columns_of_the_predicted_table():
    logits, labels = draw(600, 3)
    names = np.array(["cat", "dog", "fox"])
    table, truth = pd.DataFrame(logits.numpy(), columns=names), pd.Series(names[labels])
    rule = sv.AverageError(0.1, per_class=True).fit(table, truth)
    assert rule.judge(rule.predict(table[["dog", "fox", "cat"]]), truth) == rule.judge(rule(logits), labels)
    with pytest.raises(ValueError, match=r"result of predict\(\)"):
        rule.judge(rule(table), truth)


def test_flat_rows_with_their_examples_are_judged_as_a_batch():
    generator = torch.Generator().manual_seed(0)
    logits, labels = torch.randn(40, 6, 4, generator=generator), torch.randint(4, (40, 6), generator=generator)
    labels[::2, 2:] = -100
    rule, order = sv.AverageError(0.2, unit="example").fit(logits, labels), torch.randperm(240, generator=generator)
    sets, flat_labels = rule(2 * logits).flatten(0, 1)[order], labels.flatten()[order]
    assert rule.judge(sets, flat_labels, examples=order // 6) == rule.judge(rule(2 * logits), labels)
    with pytest.raises(ValueError, match="a number for each row"):
        rule.judge(sets, flat_labels, examples=[0, 1])
    with pytest.raises(ValueError, match="unit='example'"):
        sv.AverageError(0.2).fit(logits, labels).judge(sets, flat_labels, examples=order // 6)


def test_flat_rows_are_not_judged_as_examples_in_silence():
    logits, labels = texts(20, 10)
    rule = sv.AverageError(0.2, unit="example").fit(logits, labels)
    with pytest.warns(UserWarning, match="pass examples="):
        rule.judge(rule(logits).flatten(0, 1), labels.flatten())


def test_a_size_on_tokens_allows_for_their_texts():
    generator = seeded(0)

    def tokens(count):
        return (0.3 + 4 * torch.rand(count, 1, 1, generator=generator)) * torch.randn(
            count, 50, 10, generator=generator
        )

    rules = [sv.AverageSize(2).fit(tokens(50)) for _ in range(100)]
    given = [rule(tokens(30)) for rule in rules]
    assert sum(rule.judge(sets).outcome == "broken" for rule, sets in zip(rules, given, strict=True)) <= 3
    assert sum(rule.judge(sets.flatten(0, 1)).outcome == "broken" for rule, sets in zip(rules, given, strict=True)) > 10
    assert rules[0].judge(rules[0](torch.randn(100, 50, 10, generator=generator))).outcome == "broken"
