"""`SelectiveError`: its definition, its guarantee, the known answers, and what it says when it cannot answer."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy.stats import binom

import setvalued_torch as sv
from tests.catalogue import draw, seeded

may_answer_nothing = pytest.mark.filterwarnings("ignore:No input can be answered")


def answers_by_definition(wrong, error, delta):
    """For rows without ties, the surest first. Every test is made, one after another."""
    rows, chances = len(wrong), binom.cdf(np.cumsum(wrong), np.arange(1, len(wrong) + 1), error)
    fewest = [math.ceil(math.log(level) / math.log1p(-error)) for level in (delta / 2, delta)]
    first, second = max(fewest[0], math.ceil(rows / 16)), max(fewest[1], math.ceil(rows / 4))
    best, level = 0, delta
    for count in range(first, min(second, rows + 1)):
        if chances[count - 1] > delta / 2:
            level = delta / 2
            break
        best = count
    for count in range(second, rows + 1):
        if chances[count - 1] > level:
            break
        best = count
    return best


def binary(confidence, wrong):
    """Logits whose best label has these log-odds, and labels."""
    confidence = torch.as_tensor(confidence, dtype=torch.float32)
    best = torch.arange(len(confidence)) % 2
    return torch.eye(2)[best] * confidence[:, None], best ^ torch.as_tensor(wrong).long()


def real(data_dir, name):
    with np.load(data_dir / f"scores/{name}.npz") as arrays:
        scores = arrays["logits" if "logits" in arrays else "probabilities"]
        return torch.from_numpy(scores), torch.from_numpy(arrays["labels"]).long()


@may_answer_nothing
@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")
def test_the_fit_is_its_definition():
    generator, seen = np.random.default_rng(0), set()
    for _ in range(120):
        rows, error, delta = generator.integers(1, 1500), generator.uniform(0.02, 0.3), generator.uniform(0.01, 0.3)
        wrong = generator.random(rows) < error * np.interp(
            range(rows), [0, rows / 8, rows], generator.uniform(0, 1.6, 3)
        )
        logits, labels = binary(np.linspace(9, 1, rows), wrong)
        expected = answers_by_definition(wrong, error, delta)
        sets = sv.SelectiveError(error, delta).fit(logits, labels)(logits)
        assert torch.equal(sets, (logits > 0) & (torch.arange(rows) < expected)[:, None])
        seen.add("none" if expected == 0 else "all" if expected == rows else "early" if expected < rows / 4 else "main")
    assert seen == {"none", "early", "main", "all"}


TRUTHS = {  # The log-odds of each kind of input, which are all as common, and its chance of a mistake.
    "rising": (np.linspace(8, 0.1, 2000), np.linspace(0, 0.3, 2000)),
    "just too high": (np.linspace(8, 0.1, 2000), np.full(2000, 0.103)),
    "worst when surest": (
        np.linspace(8, 0.1, 2000),
        np.interp(range(2000), [0, 300, 1200, 2000], [0.2, 0.05, 0.1, 0.3]),
    ),
    "tied": (np.repeat([4.0, 3, 2, 1], 500), np.repeat([0.02, 0.13, 0.16, 0.11], 500)),
    "saturated": (np.repeat([np.inf, 2], [1500, 500]), np.repeat([0.103, 0.2], [1500, 500])),
}


@may_answer_nothing
@pytest.mark.filterwarnings("ignore::setvalued_torch.InputWarning")
@pytest.mark.parametrize("truth", TRUTHS)
def test_the_bound_fails_no_more_often_than_delta(truth):
    (confidence, chance), generator, runs = TRUTHS[truth], np.random.default_rng(1), 300
    best = torch.from_numpy(confidence).sigmoid()
    scores, failures, answering = torch.stack([best, 1 - best], 1).float(), 0, 0
    for _ in range(runs):
        drawn = generator.integers(len(chance), size=600)
        labels = generator.random(600) < chance[drawn]
        answered = sv.SelectiveError(0.1, 0.2, from_logits=False).fit(scores[drawn], labels * 1)(scores).any(1).numpy()
        answering += answered.any()
        failures += answered.any() and chance[answered].mean() > 0.1
    assert failures <= binom.ppf(0.99, runs, 0.2)
    assert answering > 0


@may_answer_nothing
@pytest.mark.parametrize(
    ("error", "threshold", "fitted", "answers", "wrong"),
    [(0.05, 3.134625, 2751, 2762, 94), (0.02, 6.211158, 1564, 1603, 24), (0.01, math.inf, 0, 0, 0)],
)
def test_known_answers_on_cifar100(cifar100, path, error, threshold, fitted, answers, wrong):
    logits, labels = cifar100
    rule = sv.SelectiveError(error).fit(logits[:5000], labels[:5000])
    sets = rule(logits[5000:])
    assert rule.threshold == pytest.approx(threshold, abs=1e-5)
    assert (rule(logits[:5000]).sum(), sets.sum()) == (fitted, answers)
    assert sets.sum() - sets[range(5000), labels[5000:]].sum() == wrong


@may_answer_nothing
def test_known_answers_on_cifar10(data_dir):
    scores, labels = real(data_dir, "cifar10")
    rule = sv.SelectiveError(0.01, from_logits=False).fit(scores[:5000], labels[:5000])
    result = sv.evaluate(rule(scores[5000:]), labels[5000:])
    assert rule.threshold == pytest.approx(5.404885, abs=1e-5)
    assert rule(scores[:5000]).sum() == 3581
    assert (result.answered_share, result.answered_error) == pytest.approx((3555 / 5000, 17 / 3555))

    rounded = scores[:5000].round(decimals=1).log()
    counts = [sv.SelectiveError(0.05, seed=seed).fit(rounded, labels[:5000])(rounded).sum() for seed in range(50)]
    assert counts.count(4583) >= 48


@pytest.mark.filterwarnings("ignore:So many true labels")
def test_known_answers_on_20news(data_dir):
    (scores, labels), generator, results = real(data_dir, "20news"), seeded(0), []
    for _ in range(150):
        drawn = torch.randint(len(labels), (3000,), generator=generator)
        rule = sv.SelectiveError(0.02, from_logits=False).fit(scores[drawn], labels[drawn])
        results.append(sv.evaluate(rule(scores), labels))
    assert np.mean([each.answered_share for each in results]) == pytest.approx(0.717, abs=0.015)
    assert np.mean([each.answered_error > 0.02 for each in results]) <= 0.05


def test_single_labels_of_another_rule_have_no_bound(data_dir):
    logits, labels = real(data_dir, "agnews_gpt2")
    sets = sv.AverageError(0.02).fit(logits[::2], labels[::2])(logits[1::2])
    assert sv.evaluate(sets, labels[1::2]).answered_error == pytest.approx(0.15, abs=0.01)
    with pytest.warns(sv.GuaranteeWarning, match="More rows would not help"):
        sv.SelectiveError(0.02).fit(logits[::2], labels[::2])


def advice(rule, *rows, **beside):
    with pytest.warns(sv.GuaranteeWarning, match="No input can be answered") as caught:
        rule.fit(*rows, **beside)
    return str(caught[0].message)


@pytest.mark.parametrize(("rows", "flawless"), [(40, 0.6), (600, 0)])
def test_the_advised_rows_and_error_do_give_answers(rows, flawless):
    def sample(count):
        return binary(np.linspace(9, 1, count), (np.arange(count) % 25 == 24) & (np.arange(count) >= flawless * count))

    logits, labels = sample(rows)
    text = advice(sv.SelectiveError(0.05), logits, labels)
    needed = int(re.search(r"about ([\d,]+) rows", text)[1].replace(",", ""))
    reachable = float(re.search(r"an error of ([\d.]+\d)", text)[1])
    assert needed > rows
    assert sv.SelectiveError(0.05).fit(*sample(needed))(logits).any()
    assert "It would take" in advice(sv.SelectiveError(0.05), *sample(needed // 2))
    assert sv.SelectiveError(reachable).fit(logits, labels)(logits).any()
    assert "an error of" in advice(sv.SelectiveError(0.8 * reachable), logits, labels)


def test_one_mistake_does_not_show_that_rows_cannot_help():
    assert "at least 59 rows" in advice(sv.SelectiveError(0.05), *binary([3.0, 2], [1, 0]))


def test_each_stratum_is_fitted_on_its_own_rows():
    logits, labels = draw(3000, scale=5.0)
    strata = torch.arange(3000) % 2
    logits[strata == 1] *= 3
    rule = sv.SelectiveError(0.1, per_stratum=3)
    assert re.search(r"1 of 3 strata \(2\).*0 rows.*at least 29", advice(rule, logits, labels, strata=strata))
    for stratum in (0, 1):
        alone = sv.SelectiveError(0.1).fit(logits[strata == stratum], labels[strata == stratum])
        assert rule.threshold[stratum] == alone.threshold
        assert torch.equal(rule(logits, strata=stratum), alone(logits))
    assert not rule(logits, strata=2).any()
    assert rule(logits, strata=-100).all()


def test_neither_batches_nor_their_order_change_a_fit_on_ties():
    logits, labels = draw(2000, classes=3, scale=3.0, ties=True)
    whole, streamed = sv.SelectiveError(0.08).fit(logits, labels), sv.SelectiveError(0.08)
    for batch in labels.argsort().split(300):
        streamed.update(logits[batch], labels[batch])
    assert -math.inf < whole.threshold == streamed.finalize().threshold < math.inf


@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")
def test_a_refused_tie_stays_out_in_another_type_and_order_of_classes():
    rows = torch.tensor([[0.9, 0.1, 0, 0], [0.7, 0.1, 0.2, 0]]).repeat_interleave(200, 0)
    rule = sv.SelectiveError(0.05, from_logits=False).fit(rows, [0] * 300 + [1, 2] * 50)
    alike = torch.tensor([[0.7, 0.1, 0.2, 0], [0.7, 0.3, 0, 0], [0.1, 0.1, 0.1, 0.7]], dtype=torch.float64)
    assert not rule(alike).any()
    assert not rule(alike.float()).any()
    assert rule(rows[0]).tolist() == [True, False, False, False]


@may_answer_nothing
@pytest.mark.parametrize("error", [0.001, 0.1, 0.9])
def test_an_unusable_row_keeps_its_full_set(error, path):
    rule = sv.SelectiveError(error).fit(*draw(500, classes=3, scale=4.0))
    assert rule([[math.nan, 0, 0], [math.inf, 0, 0], [-math.inf] * 3]).all()


def test_any_shape_and_type(path):
    logits, labels = draw(1200, scale=4.0)
    rule = sv.SelectiveError(0.1, dim=1).fit(logits, labels)
    pixels = logits.view(3, 20, 20, 10).movedim(-1, 1).contiguous()
    assert torch.equal(rule(pixels).movedim(1, -1).reshape(-1, 10), rule(logits))
    assert torch.equal(rule(logits.bfloat16()), rule(logits.bfloat16().float()))
    assert torch.equal(rule(logits.clone().requires_grad_()), rule(logits))
    assert rule(logits[:0]).shape == (0, 10)
    with pytest.warns(sv.GuaranteeWarning, match="counts every row as independent"):
        rule.fit(pixels, labels.view(3, 20, 20))


@pytest.mark.parametrize("strata", [None, torch.arange(4000) % 2], ids=["all", "strata"])
def test_only_the_answers_are_judged(strata):
    (logits, labels), (new, new_labels) = draw(4000, scale=4.0), draw(4000, seed=1, scale=4.0)
    rule = sv.SelectiveError(0.05, per_stratum=None if strata is None else 2).fit(logits, labels, strata=strata)
    sets = rule(new, strata=strata)
    verdict, result = rule.judge(sets, new_labels, strata=strata), sv.evaluate(sets, new_labels)
    assert result.error > 0.3
    assert (verdict.outcome, verdict.rows) == ("within", sets.sum())
    assert verdict.value == pytest.approx(result.answered_error)

    spoilt = new_labels.where(torch.arange(4000) % 13 > 0, 0)
    assert rule.judge(sets, spoilt, strata=strata).outcome == "broken"
    nothing = rule.judge(sets & False, spoilt, strata=strata)
    assert (nothing.outcome, nothing.rows, nothing.interval) == ("within", 0, (0, 1))


def test_few_answers_are_not_taken_for_labels_that_make_no_sense():
    logits, labels = draw(3000, scale=4.0)
    for count in (0, 1, 5, 30):
        sets = sv.TopK(1)(logits) & (torch.arange(3000) < count)[:, None]
        with warnings.catch_warnings(action="error"):
            assert sv.evaluate(sets, labels).answered_share == count / 3000


@pytest.mark.parametrize("arguments", [(0,), (1,), (0.1, 0), (0.1, 1), ("0.1",)])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match="is not allowed"):
        sv.SelectiveError(*arguments)


@pytest.mark.parametrize(("label", "answers"), [(0, True), (1, False)])
@pytest.mark.parametrize("row", [[1.0, 1.0, 0.0], [2**25, 2**25 + 1, 0]], ids=["equal", "equal as float32"])
def test_of_two_equal_best_labels_only_the_first_is_right(label, answers, row):
    logits = torch.tensor([row]).repeat(300, 1)
    with warnings.catch_warnings(action="ignore"):  # of rows that are all right, or all wrong
        assert sv.SelectiveError(0.1).fit(logits, torch.full((300,), label))(logits).any() == answers
