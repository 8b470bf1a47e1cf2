"""Several true labels: each rule against its definition, the known answers, and the guarantees."""

import copy
import math
import tracemalloc
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import binom

import setvalued_torch as sv
from setvalued_torch.fitting import running_sum
from setvalued_torch.rules.combinations import RULES
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.targets import multilabel as targets
from tests.catalogue import seeded
from tests.several_labels import false_shares, missed_shares, tagged

Missed, Size = partial(sv.AverageError, multilabel=True), partial(sv.AverageSize, multilabel=True)
LOGITS, LABELS = tagged(400, 6)
with_ties = pytest.mark.parametrize("ties", [False, True], ids=["distinct", "tied"])


@pytest.fixture(params=["in memory", "in passes"])
def search(request, monkeypatch):
    if request.param == "in passes":
        monkeypatch.setattr(running_sum, "BIN_BITS", 5)
        for module in (running_sum, targets):
            monkeypatch.setattr(module, "MOST_HELD", 40)


def with_unknowns(labels):
    return labels.masked_fill(torch.rand(labels.shape, generator=seeded(1)) < 0.2, -100)


@with_ties
@pytest.mark.parametrize("guarantee", ["plugin", "marginal", "pac"])
@pytest.mark.parametrize("shape", [(300, 5), (60, 2, 3, 4), (60, 1, 4, 4)])
def test_the_threshold_is_the_highest_that_keeps_the_missed_share(shape, guarantee, ties, search):
    logits, labels = tagged(*shape, ties=ties)
    labels, unit = with_unknowns(labels), "example" if len(shape) > 2 else None
    allowed = Guarantee(guarantee, 0.2, 0.05).loss_allowed(len(missed_shares(logits > 0, labels)))
    best = max(level for level in logits[labels == 1] if missed_shares(logits >= level, labels).sum() <= allowed + 1e-9)
    rule = Missed(0.2, guarantee=guarantee, unit=unit, dim=1).fit(logits, labels)
    assert torch.equal(rule(logits), logits >= best)
    assert rule.threshold == pytest.approx(float(best.sigmoid()), rel=1e-5)


@pytest.mark.parametrize("guarantee", ["plugin", "marginal", "pac"])
def test_each_label_gets_the_usual_quantile_of_its_positives(guarantee, search):
    labels = with_unknowns(LABELS)
    sets = Missed(0.2, guarantee=guarantee, per_class=True).fit(LOGITS, labels)(LOGITS)
    for column in range(6):
        positives = LOGITS[labels[:, column] == 1, column].numpy()
        assert torch.equal(sets[:, column], LOGITS[:, column] >= Guarantee(guarantee, 0.2, 0.05).quantile(positives))


def test_groups_are_fitted_on_their_own(search):
    strata = torch.arange(400) % 2
    rule = Missed(0.2, per_stratum=2).fit(LOGITS, LABELS, strata=strata)
    for stratum in (0, 1):
        alone = Missed(0.2).fit(LOGITS[strata == stratum], LABELS[strata == stratum])
        assert torch.equal(rule(LOGITS, strata=stratum), alone(LOGITS))
    assert rule(LOGITS, strata=-100).all()
    assert rule.judge(rule(LOGITS, strata=strata), LABELS, strata=strata).outcome == "within"

    logits, labels = tagged(40, 2, 5, 5)
    by_channel = Missed(0.2, per_class=True, unit="example", dim=1).fit(logits, labels)(logits)
    alone = Missed(0.2, unit="example", dim=1).fit(logits[:, 1:], labels[:, 1])
    assert torch.equal(by_channel[:, 1:], alone(logits[:, 1:]))


@with_ties
@pytest.mark.parametrize("shape", [(300, 5), (80, 2, 3, 3)])
@pytest.mark.parametrize("error", [0.15, 0.3, 0.9])
def test_false_discovery_stops_at_the_first_failure(error, shape, ties, search):
    logits, labels = tagged(*shape, ties=ties)
    labels, expected = with_unknowns(labels), torch.ones(shape, dtype=torch.bool)
    allowed = Guarantee("pac", error, 0.05).loss_allowed(len(false_shares(expected, labels)))
    for level in logits[labels >= 0].unique().flip(0):
        if false_shares(logits >= level, labels).sum() > allowed + 1e-9:
            expected = logits > level
            break
    rule = sv.FalseDiscovery(error, unit="example" if len(shape) > 2 else None, dim=1).fit(logits, labels)
    assert torch.equal(rule(logits), expected)
    assert torch.equal(rule(logits.double()), expected)


def test_false_discovery_does_not_resume_after_a_failure(search):
    logits = torch.tensor([[5.0, 4, 3, 2, 1, 0.5]] * 50 + [[9.0, -9, -9, -9, -9, -9]] * 50)
    labels = torch.tensor([[0, 1, 1, 1, 1, 1]] * 50 + [[1, 0, 0, 0, 0, 0]] * 50)
    assert false_shares(logits > 0, labels).mean() < 0.1
    assert torch.equal(sv.FalseDiscovery(0.3).fit(logits, labels)(logits), logits > 5)


@with_ties
@pytest.mark.filterwarnings("ignore:Because of ties")
@pytest.mark.parametrize("bounds", [{}, {"min_size": 1}, {"max_size": 4}, {"min_size": 1, "max_size": 4}])
@pytest.mark.parametrize("size", [1.3, 3.7])
def test_a_size_takes_the_most_labels_that_fit(size, bounds, ties, search):
    logits, labels = tagged(200, 6, ties=ties)
    ranks = logits.argsort(dim=1, descending=True, stable=True).argsort(1)

    def at(level):
        return (logits >= level) & (ranks < bounds.get("max_size", 6)) | (ranks < bounds.get("min_size", 0))

    within = [at(level) for level in logits.unique() if at(level).sum() <= 200 * size + 1e-9]
    assert torch.equal(Size(size, **bounds).fit(logits)(logits), within[0])
    sets = Missed(0.1, **bounds).fit(logits, labels)(logits)
    assert missed_shares(sets, labels).mean() <= 0.1
    assert bounds.get("min_size", 0) <= sets.sum(1).min() <= sets.sum(1).max() <= bounds.get("max_size", 6)


def test_the_rules_without_a_fit():
    logits = torch.tensor([[math.inf, 30, 20, -math.inf], [-math.inf] * 4, [-1, 0, 1, math.nan]])
    assert sv.TopK(2, multilabel=True)(logits).tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [1, 1, 1, 1]]
    assert sv.Penalized(0.5, multilabel=True)(logits).tolist() == [[1, 1, 1, 0], [0, 0, 0, 0], [0, 1, 1, 1]]
    assert sv.Penalized(1, multilabel=True)(logits[0]).tolist() == [1, 0, 0, 0]
    assert sv.Penalized(0, multilabel=True)(logits).all()
    prediction = sv.Penalized(0.5, multilabel=True).predict([[4.595, 4.595, -4.595]])
    assert prediction.probabilities[0].tolist() == pytest.approx([0.99, 0.99, 0.01], abs=1e-4)


@pytest.mark.parametrize("from_logits", [False, True])
@pytest.mark.parametrize(
    ("new_rule", "threshold", "missed", "false", "size"),
    [
        (partial(Missed, 0.1), 0.7585649, 0.1051, 0.0873, 2.856),
        (partial(Missed, 0.1, guarantee="pac"), 0.7122044, 0.0891, 0.1126, 3.046),
        (partial(sv.FalseDiscovery, 0.1), 0.7462164, 0.1010, 0.0937, 2.902),
        (partial(Size, 3), 0.7328646, 0.0959, 0.1004, 2.957),
    ],
)
def test_known_answers_on_coco(data_dir, new_rule, threshold, missed, false, size, from_logits):
    with np.load(data_dir / "scores/coco_tresnet.npz") as arrays:
        scores, labels = torch.from_numpy(arrays["probabilities"]), arrays["labels"]
    scores = scores.logit() if from_logits else scores  # Some are +inf.
    rule = new_rule(from_logits=from_logits).fit(scores[::2], labels[::2])
    result = sv.evaluate(rule(scores[1::2]), labels[1::2], multilabel=True)
    assert rule.threshold == pytest.approx(threshold, abs=2e-7)
    assert (round(result.error, 4), round(result.false_share, 4), round(result.mean_size, 3)) == (missed, false, size)


def population(kind):
    """3,000 inputs, whose labels rise and fall together."""
    generator = seeded(5)
    logits = torch.randn(3000, 8, generator=generator) * 2 - 1
    labels = (
        torch.rand(3000, 8, generator=generator) < (logits + 2 * torch.randn(3000, 1, generator=generator)).sigmoid()
    )
    return {"smooth": logits, "tied": logits.round(), "saturated": (8 * logits).sigmoid().logit()}[kind], labels.long()


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")
@pytest.mark.parametrize("kind", ["smooth", "tied", "saturated"])
def test_each_guarantee_holds(kind):
    (logits, labels), generator, runs = population(kind), seeded(0), 150
    found = {"marginal": [], "by label": [], "pac": [], "false": []}
    for _ in range(runs):
        drawn = torch.randint(3000, (100,), generator=generator)
        rows = logits[drawn], labels[drawn]
        found["marginal"].append(missed_shares(Missed(0.2).fit(*rows)(logits), labels).mean())
        found["by label"].append(
            missed_shares(Missed(0.2, per_class=True).fit(*rows)(logits)[:, 0], labels[:, 0]).mean()
        )
        found["pac"].append(missed_shares(Missed(0.2, guarantee="pac", delta=0.2).fit(*rows)(logits), labels).mean())
        found["false"].append(false_shares(sv.FalseDiscovery(0.3, 0.2).fit(*rows)(logits), labels).mean())
    for name in ("marginal", "by label"):
        assert 0.05 < np.mean(found[name]) <= 0.2 + 3 * np.std(found[name]) / math.sqrt(runs)
    for name, bound in (("pac", 0.2), ("false", 0.3)):
        assert np.count_nonzero(np.array(found[name]) > bound) <= binom.ppf(0.99, runs, 0.2)
    assert kind == "saturated" or np.mean(found["false"]) > 0.1


@pytest.mark.parametrize(
    "new_rule", [partial(Missed, 0.2, unit="example"), partial(sv.FalseDiscovery, 0.4, unit="example")]
)
def test_an_image_stays_whole_in_a_stream_of_small_blocks(new_rule, monkeypatch):
    logits, labels = tagged(40, 2, 6, 6)
    expected = new_rule(dim=1).fit(logits, labels).threshold
    monkeypatch.setattr("setvalued_torch.kernels.blocks.CPU_BLOCK_ROWS", 10)
    rule = new_rule(dim=1)
    for batch in torch.arange(40).flip(0).split(7):
        rule = copy.deepcopy(rule.update(logits[batch], labels[batch].bool()))
    assert rule.finalize().threshold == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "new_rule", [partial(Missed, 0.2, unit="example"), partial(sv.FalseDiscovery, 0.4, unit="example")]
)
def test_the_memory_of_a_fit_does_not_grow_with_the_scans(new_rule, monkeypatch):
    monkeypatch.setattr("setvalued_torch.fitting.spill.MEMORY_BUDGET", 2**20)
    for module in (running_sum, targets):
        monkeypatch.setattr(module, "MOST_HELD", 2**15)

    def peak(scans):
        rule = new_rule(dim=1)
        tracemalloc.start()  # It sees NumPy's arrays, which is where the search works.
        for seed in range(scans):
            rule.update(*tagged(1, 1, 256, 256, seed=seed))
        rule.finalize()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(120) < 1.2 * peak(20)


def test_too_few_inputs_give_the_safe_sets_and_say_so():
    logits = torch.cat([LOGITS[:3], torch.full((1, 6), math.inf), torch.full((1, 6), -math.inf)])
    with pytest.warns(sv.GuaranteeWarning, match="at least 9 inputs with a true label"):
        assert Missed(0.1).fit(logits, LABELS[:5])(logits).all()
    with pytest.warns(sv.GuaranteeWarning, match="at least 29 inputs"):
        assert not sv.FalseDiscovery(0.1).fit(logits, LABELS[:5])(logits).any()
    with pytest.warns(
        sv.GuaranteeWarning, match=r"1 of 6 classes have too few positive rows and are in every set \(5\)"
    ):
        assert Missed(0.1, per_class=True).fit(LOGITS, LABELS * (torch.arange(6) < 5))(LOGITS)[:, 5].all()
    with pytest.warns(sv.GuaranteeWarning, match="there are 0"):
        Missed(0.1).fit(LOGITS, 0 * LABELS)
    with pytest.warns(sv.GuaranteeWarning, match="Even the highest scores"):
        assert not sv.FalseDiscovery(0.1).fit([[math.inf, 0]] * 50, [[0, 1]] * 50)([math.inf, 0]).any()
    with pytest.raises(sv.InfeasibleError, match="top-1 error"):
        Missed(0.1, max_size=1).fit(LOGITS, LABELS)


@pytest.mark.parametrize(
    ("rule", "shares"),
    [(Missed(0.1), missed_shares), (sv.FalseDiscovery(0.2), false_shares), (Missed(0.1, per_class=True), None)],
)
def test_a_verdict_is_on_the_bounded_share(rule, shares):
    logits, labels = tagged(2000, 6, seed=1)
    sets, labels = rule.fit(LOGITS, LABELS)(logits), with_unknowns(labels)
    verdict = rule.judge(sets, labels)
    assert verdict.outcome != "broken"
    if shares:
        assert (verdict.value, verdict.rows) == (pytest.approx(shares(sets, labels).mean()), len(shares(sets, labels)))
    assert rule.judge(rule.predict(logits), labels.roll(1, 0)).outcome == "broken"


def test_verdicts_on_masks_and_sizes():
    logits, labels = tagged(60, 1, 5, 5)
    for rule, shares in (
        (Missed(0.2, unit="example", dim=1), missed_shares),
        (sv.FalseDiscovery(0.4, unit="example", dim=1), false_shares),
    ):
        sets = rule.fit(logits, labels)(logits)
        assert rule.judge(sets, labels[:, 0]).value == pytest.approx(shares(sets, labels).mean())
    rule = Size(0.25, dim=1).fit(logits)
    labels[:30] = -100
    assert rule.judge(rule(logits), labels).value == pytest.approx(rule(logits)[30:].double().mean().item())
    assert rule.judge(rule(logits + 3)).outcome == "broken"


@pytest.mark.parametrize("name", [name for name, each in RULES.items() if each.needs_one_label])
def test_the_other_rules_say_why_they_refuse(name):
    with pytest.raises(ValueError, match=f"{name} {RULES[name].needs_one_label}"):
        getattr(sv, name)(0.1, multilabel=True)


def test_what_needs_one_true_label_is_refused():
    options = {"per_difficulty": 2, "max_pointwise_error": 0.5, "class_counts": [1, 2], "unfamiliar_share": 0.01}
    for name, value in (options | {"conformity": torch.sqrt}).items():
        with pytest.raises(ValueError, match=f"multilabel and {name} do not go together"):
            Missed(0.1, **{name: value})
    rule = Missed(0.1).fit(LOGITS, LABELS)
    with pytest.raises(ValueError, match="multilabel"):
        rule.track(rule(LOGITS), LABELS)
    with pytest.raises(ValueError, match="vector scaling"):
        sv.SetValuedClassifier(torch.nn.Identity(), rule, scaling=sv.VectorScaling())


def test_without_the_keyword_a_message_names_it():
    one = LOGITS.argmax(1).roll(1).where(torch.arange(400) % 5 == 0, LOGITS.argmax(1))
    lists = [row.nonzero().flatten().tolist() for row in LABELS]
    for scores, labels, from_logits in ((LOGITS, LABELS, True), (LOGITS, lists, True), (LOGITS.sigmoid(), one, False)):
        with pytest.raises(ValueError, match="multilabel=True"):
            sv.AverageError(0.1, from_logits=from_logits).fit(scores, labels)
    with pytest.warns(sv.ScoreKindWarning, match="multilabel=True"):
        sv.AverageSize(2).fit(LOGITS.sigmoid())
    with pytest.raises(ValueError, match="multilabel=True"):
        sv.evaluate(LOGITS > 0, LABELS)


def test_scores_of_the_wrong_kind_and_labels_of_other_rows_are_noticed():
    with pytest.warns(sv.ScoreKindWarning, match="from_logits=False"):
        Missed(0.1).fit(LOGITS.sigmoid(), LABELS)
    rule = Missed(0.1, from_logits=False).fit(LOGITS.sigmoid(), LABELS)
    for use in (rule, rule.predict, partial(rule.fit, labels=LABELS)):
        with pytest.raises(ValueError, match="from_logits=True"):
            use(LOGITS.abs())
    with pytest.warns(sv.LabelWarning, match="no better than chance"):
        Missed(0.1).fit(LOGITS, LABELS.roll(1, 0))
    with pytest.raises(ValueError, match="row 2 holds NaN"):
        Missed(0.1).fit(LOGITS.index_fill(0, torch.tensor([2]), math.nan), LABELS)
    with pytest.warns(sv.InputWarning, match="dim=1"):
        Missed(0.2).fit(*tagged(5, 1, 8, 8))


def test_false_discovery_needs_a_label_that_is_known_to_be_false():
    with pytest.raises(ValueError, match="No label is known to be false"):
        sv.FalseDiscovery(0.1).fit(LOGITS, torch.where(LABELS == 1, 1.0, math.nan))
    with pytest.raises(ValueError, match="No label is known to be false"):
        sv.FalseDiscovery(0.1, ignore_index=-1).fit(LOGITS, 2 * LABELS - 1)
