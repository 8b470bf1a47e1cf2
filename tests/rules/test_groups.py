"""A threshold for each stratum, and for each level of difficulty."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw, noise_for, same_state, seeded, stored_fit

KINDS = [sv.AverageError, sv.APS, partial(sv.RAPS, penalty=0.02, k_reg=2)]


def random_halves(rows, draws):
    return (torch.randperm(rows, generator=seeded(seed)).chunk(2) for seed in range(draws))


@pytest.mark.parametrize("kind", KINDS)
def test_each_stratum_gets_the_sets_of_a_rule_of_its_own(kind, path):
    (logits, labels), strata = draw(900), torch.arange(900) % 3
    logits = logits * (1 + strata[:, None])
    rule = kind(0.1, per_stratum=3, min_size=1)
    noise = noise_for(rule, 900)
    sets = rule.fit(logits, labels, strata=strata, **noise)(logits, strata=strata, **noise)
    for stratum in range(3):
        own = {name: values[stratum::3] for name, values in noise.items()}
        alone = kind(0.1, min_size=1).fit(logits[stratum::3], labels[stratum::3], **own)
        assert rule.threshold[stratum] == alone.threshold
        assert torch.equal(sets[stratum::3], alone(logits[stratum::3], **own))
        assert torch.equal(sets[stratum::3], rule(logits[stratum::3], strata=stratum, **own))


def test_a_stratum_may_be_given_for_a_whole_image():
    (logits, labels), sites = draw(6 * 64), torch.tensor([0, 1, 1, 0, 1, 0])
    pixels, by_row = logits.view(6, 8, 8, 10).movedim(-1, 1), sites.repeat_interleave(64)
    rule = sv.AverageError(0.1, per_stratum=2, dim=1).fit(pixels, labels.view(6, 8, 8), strata=sites)
    flat = sv.AverageError(0.1, per_stratum=2).fit(logits, labels, strata=by_row.numpy())
    assert torch.equal(rule(pixels, strata=sites).movedim(1, -1).reshape(-1, 10), flat(logits, strata=by_row))


def test_a_stratum_with_too_few_rows_gets_full_sets():
    logits, labels = draw(100)
    with pytest.warns(UserWarning, match="2 of 3 strata have too few rows and get full sets"):
        rule = sv.AverageError(0.1, per_stratum=3).fit(logits, labels, strata=[0] * 95 + [1] * 5)
    assert [bool(rule(logits, strata=stratum).all()) for stratum in range(3)] == [False, True, True]


@pytest.mark.parametrize(
    ("strata", "complaint"),
    [
        (None, "needs its stratum"),
        ([0, 1, 2, 1], "Stratum 2 is unknown"),
        ([0, -1, 0, 1], "Stratum -1 is unknown"),
        ([0, 0.5, 0, 1], "0.5 is not a whole number"),
        (["a", "b", "c", "b"], "'a' is a name, where the strata are numbered|3 strata .a, b, c., too many"),
        ([0, 1], r"shape \(2,\)"),
    ],
)
def test_bad_strata_are_named(strata, complaint):
    logits, labels = draw(100)
    rule = sv.AverageError(0.1, per_stratum=2).fit(logits, labels, strata=labels % 2)
    for use in (rule, rule.predict, partial(rule.fit, labels=labels[:4])):
        with pytest.raises(ValueError, match=complaint):
            use(logits[:4], strata=strata)


def test_strata_are_not_dropped_in_silence():
    logits, labels = draw(100)
    rule = sv.AverageError(0.1).fit(logits, labels)
    for use in (rule, partial(rule.fit, labels=labels)):
        with pytest.raises(ValueError, match="make it with per_stratum"):
            use(logits, strata=labels % 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {"per_class": True, "per_stratum": 2},
        {"per_stratum": 2, "per_difficulty": 2},
        {"per_class": True, "class_counts": [1, 2]},
        {"conformity": torch.log, "class_counts": [1, 2]},
        {"unit": "example", "dim": 0},
    ],
    ids=" ".join,
)
def test_combinations_without_a_meaning_are_refused(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        sv.AverageError(0.1, **keywords)


@pytest.mark.slow
def test_every_subject_of_mmlu_keeps_the_bound(data_dir):
    with np.load(data_dir / "scores/mmlu_llama.npz") as arrays:
        scores, labels = torch.from_numpy(arrays["probabilities"]), torch.from_numpy(arrays["labels"]).long()
        strata = torch.from_numpy(np.unique(arrays["strata"], return_inverse=True)[1])
    shared, own = [], []
    for old, new in random_halves(len(labels), 200):
        rule = sv.AverageError(0.1, from_logits=False).fit(scores[old], labels[old])
        shared.append(sv.evaluate(rule(scores[new]), labels[new], strata=strata[new]).stratum_error)
        rule = sv.AverageError(0.1, per_stratum=16, from_logits=False).fit(scores[old], labels[old], strata=strata[old])
        own.append(sv.evaluate(rule(scores[new], strata=strata[new]), labels[new], strata=strata[new]).stratum_error)
    assert torch.stack(shared).mean(0).max() == pytest.approx(0.173, abs=0.01)
    assert torch.stack(own).mean(0).max() <= 0.11


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "most_size"), [(1, 3.6), (5, math.inf)])
def test_every_fifth_of_cifar100_keeps_the_bound(cifar100, scale, most_size):
    logits, labels = scale * cifar100[0], cifar100[1]
    outside_best = logits.double().softmax(-1).sort(-1).values[:, :-1].sum(-1)
    fifths, results = outside_best.argsort().argsort() // 2000, []
    for old, new in random_halves(len(labels), 200):
        rule = sv.AverageError(0.1, per_difficulty=5).fit(logits[old], labels[old])
        results.append(sv.evaluate(rule(logits[new]), labels[new], strata=fifths[new]))
    assert torch.stack([result.stratum_error for result in results]).mean(0).max() <= 0.11
    assert np.mean([result.mean_size for result in results]) < most_size


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.slow
def test_each_level_keeps_the_bound_however_wrong_the_probabilities(kind):
    true_logits, _ = draw(2000, 6)
    truth, logits = true_logits.softmax(-1), 4 * (true_logits + torch.randn(2000, 6, generator=seeded(2)))
    rule, generator, errors, expected = kind(0.2, per_difficulty=3), seeded(1), [], []
    ordered = logits.double().sort().values
    odds = ordered[:, :-1].logsumexp(-1) - ordered[:, -1]  # a row that is an edge belongs to the level below
    for _ in range(200):
        points = torch.randint(2000, (300,), generator=generator)
        rule.fit(logits[points], torch.multinomial(truth[points], 1, generator=generator))
        fit = stored_fit(rule)
        missed, levels = (truth * ~rule(logits)).sum(-1), torch.bucketize(odds, torch.tensor(fit["edges"]) + 1e-5)
        errors.append([float(missed[levels == level].mean()) for level in range(3)])
        expected.append([(rows + 1) // 5 / (rows + 1) for rows in fit["rows"]])
    assert sum(stored_fit(rule)["rows"]) == 298
    gaps = np.array(errors) - expected
    assert (abs(gaps.mean(0)) <= 4 * gaps.std(0) / 200**0.5).all()


def test_levels_do_not_depend_on_the_order_of_the_rows():
    logits, labels = draw(600)
    whole, streamed = sv.APS(0.1, per_difficulty=4).fit(logits, labels), sv.APS(0.1, per_difficulty=4)
    for rows in torch.randperm(600, generator=seeded(3)).split(77):
        streamed.update(logits[rows], labels[rows])
    assert same_state(streamed.finalize(), whole)


@pytest.mark.parametrize("distinct", [1, 2])
def test_equal_edges_merge(distinct, path):
    rows = torch.tensor([[0.5, 0.3, 0.2], [1.0, 0.0, 0.0]])[:distinct].repeat(200, 1)
    labels = torch.multinomial(rows, 1, generator=seeded(0))
    rule = sv.AverageError(0.3, per_difficulty=5, from_logits=False).fit(rows, labels)
    assert len(stored_fit(rule)["rows"]) == distinct
    assert rule(rows[:distinct]).tolist() == [[True, True, False], [True, False, False]][:distinct]


def test_too_few_rows_for_the_levels_warn():
    with pytest.warns(UserWarning, match="holds on fewer levels"):
        sv.AverageError(0.5, per_difficulty=5).fit(*draw(4))


@pytest.mark.parametrize("kind", ["uint8", "uint16", "uint32", "int64"])
def test_strata_may_be_a_numpy_array_of_any_whole_type(kind):
    (logits, labels), strata = draw(200), torch.arange(200) % 2
    rule = sv.AverageError(0.1, per_stratum=2).fit(logits, labels, strata=strata.numpy().astype(kind))
    assert torch.equal(rule.predict(logits, strata=strata.numpy().astype(kind)).sets, rule(logits, strata=strata))


@pytest.mark.slow
def test_a_compiled_rule_takes_numpy_strata():
    (logits, labels), strata = draw(200), torch.arange(200) % 2
    rule = sv.AverageError(0.1, per_stratum=2).fit(logits, labels, strata=strata)
    compiled = torch.compile(rule, backend="aot_eager", fullgraph=True)
    assert torch.equal(compiled(logits, strata=strata.numpy()), rule(logits, strata=strata))


@pytest.mark.filterwarnings("ignore:.*have the very scores of another")
def test_equal_difficulties_keep_the_bound():
    """On the one-hot probabilities of a tree that is wrong on 5 % of the rows."""
    random, errors = np.random.default_rng(0), []
    new_labels, new_scores = (torch.arange(4000) % 20 == 0).long(), torch.eye(3)[[0] * 4000]
    noise = torch.rand(4000, generator=torch.Generator().manual_seed(0))
    for _ in range(300):
        best = random.integers(3, size=200)
        labels = (best + (random.random(200) < 0.05)) % 3
        rule = sv.RAPS(0.1, per_difficulty=5, from_logits=False).fit(np.eye(3)[best], labels)
        errors.append(1 - rule(new_scores, noise=noise)[range(4000), new_labels].double().mean())
    assert np.mean(errors) == pytest.approx(
        12 / 129, abs=0.005
    )  # Tuning and the edges leave 128 rows, and 12 may miss.


def test_a_delta_that_has_no_effect_warns():
    with pytest.warns(sv.GuaranteeWarning, match="delta=0.01 has no effect without guarantee='pac'"):
        sv.APS(0.1, delta=0.01)
