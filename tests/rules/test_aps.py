import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.rules.aps_scores import PENALTIES
from tests.catalogue import draw, same_state, seeded


def test_randomisation_reaches_the_bound_when_one_label_exceeds_it(path):
    rows = torch.tensor([0.95, 0.04, 0.01]).expand(40_000, 3)
    labels = torch.multinomial(rows, 1, generator=seeded(0))
    with pytest.warns(UserWarning, match="100% of these rows have the very scores of another.* noise="):
        rule = sv.APS(0.1, from_logits=False).fit(rows[:20_000], labels[:20_000])
    assert sv.evaluate(rule(rows[20_000:]), labels[20_000:]).coverage == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("kind", [sv.APS, sv.RAPS])
def test_noise_comes_from_the_rule_alone(kind):
    logits, labels = draw(500)
    global_state = torch.get_rng_state()
    first, twin, other = (kind(0.1, seed=seed).fit(logits, labels) for seed in (1, 1, 2))
    sets = first(logits)
    assert torch.equal(sets, torch.cat([twin(logits[:123]), twin(logits[123:])]))
    assert not torch.equal(sets, other(logits))
    assert not torch.equal(sets, first(logits))
    assert torch.equal(torch.get_rng_state(), global_state)


def test_a_saved_rule_goes_on_where_it_stopped():
    logits, labels = draw(500)
    rule, restored = sv.APS(0.1).fit(logits, labels), sv.APS(0.1)
    rule(logits)
    restored.load_state_dict(rule.state_dict())
    assert torch.equal(restored(logits), rule(logits))


@pytest.mark.parametrize(
    ("randomized", "noise", "message"),
    [(True, [0.5, 1.5], r"1\.5 is outside"), (True, [0.5], "one number for each row"), (False, [0, 1], "leave out")],
)
def test_bad_noise_is_named(randomized, noise, message):
    with pytest.raises(ValueError, match=message):
        sv.APS(0.1, randomized=randomized).fit(*draw(50))(draw(2)[0], noise=noise)


def test_raps_without_a_penalty_is_aps():
    rows = draw(300)
    assert sv.RAPS(0.1, penalty=0, k_reg=0).fit(*rows).threshold == sv.APS(0.1).fit(*rows).threshold


def test_tuning_rows_do_not_set_the_threshold():
    with pytest.warns(UserWarning, match="there are 8"):
        sv.RAPS(0.1).fit(*draw(10))
    assert sv.RAPS(0.1, penalty=0.1, k_reg=1).fit(*draw(10)).threshold < torch.inf


def test_only_what_is_left_out_is_tuned_and_a_refit_tunes_again():
    assert (sv.RAPS(0.1).penalty, sv.RAPS(0.1).k_reg) == (None, None)
    assert sv.RAPS(0.1, penalty=0.03).fit(*draw(500)).penalty == 0.03
    rule = sv.RAPS(0.1, k_reg=7).fit(*draw(500))
    assert (rule.k_reg, rule.penalty in PENALTIES) == (7, True)
    assert same_state(sv.RAPS(0.1).fit(*draw(500, scale=0.3)).fit(*draw(500)), sv.RAPS(0.1).fit(*draw(500)))


def test_tuned_raps_is_much_smaller_than_aps_on_real_logits(imagenet):
    logits, labels = imagenet
    aps, raps = (kind(0.1).fit(logits[:500], labels[:500])(logits[500:]).sum() for kind in (sv.APS, sv.RAPS))
    assert raps < aps / 3


@pytest.mark.parametrize("kind", [sv.AverageError, sv.APS, sv.RAPS])
def test_rare_classes_are_always_included_with_one_warning(kind, path):
    logits, labels = draw(400, 5)
    labels[labels >= 3] = 0
    labels[:4] = 3
    with pytest.warns(UserWarning, match="2 of 5 classes .* at least 9 rows") as caught:
        rule = kind(0.1, per_class=True).fit(logits, labels)
    assert len(caught) == 1
    assert rule.threshold.shape == (5,)
    assert rule(logits * 100).all(0).tolist() == [False, False, False, True, True]


def test_a_cap_that_fails_one_class_names_it():
    logits, labels = draw(400, 5)
    logits[labels == 2, 2] = -50
    with pytest.raises(sv.InfeasibleError, match=r"1 of 5 classes .* Class 2 .* top-4 error of 1"):
        sv.AverageError(0.1, per_class=True, max_size=4).fit(logits, labels)


def test_raps_gives_top_1_sets_where_the_floor_alone_keeps_the_bound(data_dir, path):
    with np.load(data_dir / "scores/mnist.npz") as arrays:
        probabilities, labels = arrays["probabilities"], arrays["labels"]
    sets = sv.RAPS(0.1, min_size=1, from_logits=False).fit(probabilities, labels)(probabilities)
    assert np.array_equal(sets, np.eye(10)[probabilities.argmax(1)])
