"""Ordinary inputs that break tools of this kind."""

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import RULES, draw, every_rule, members, noise_for, same_state, sets_of

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize(("error", "rows", "covered"), [(0.1, 19, 18), (0.45, 99, 55)])
def test_ranks_come_from_the_typed_decimal(error, rows, covered):
    logits, labels = draw(rows)
    assert sv.AverageError(error).fit(logits, labels)(logits)[range(rows), labels].sum() == covered


def test_the_size_budget_comes_from_the_typed_decimal():
    logits, _ = draw(100)
    assert sv.AverageSize(1.15).fit(logits)(logits).sum() == 115  # 100 * 1.15 is 114.99999999999999


@pytest.mark.parametrize("kind", [sv.AverageError, sv.APS])
def test_too_few_rows_give_full_sets(kind):
    with pytest.warns(UserWarning, match="at least 9 rows") as caught:
        rule = kind(0.1).fit(*draw(8))
    assert caught[0].filename == __file__
    assert rule(draw(5, scale=1000)[0]).all()


@pytest.mark.slow
def test_average_size_is_exact_past_the_limit_of_torch_quantile():
    logits, _ = draw(17_000, 1000)
    rule = sv.AverageSize(5).fit(logits)
    largest = logits.softmax(-1).flatten().topk(85_001).values
    assert rule(logits).sum() == (largest > largest[-1]).sum() > 84_990


def test_ties_keep_the_budget_and_warn():
    logits = torch.zeros(50, 6)
    with pytest.warns(UserWarning, match="ties.*far below"):
        rule = sv.AverageSize(2).fit(logits)
    assert rule(logits).sum() <= 100


@pytest.mark.parametrize("logits", [[0, -200, -300], [20, 0, 0]])
def test_a_sure_row_gets_one_label(logits):
    assert members(sv.PointwiseError(0.1)(logits)) == {0}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("row", "error", "size"), [([0.5, 0.3, 0.2], 0.2, 2), ([0.7, 0.2, 0.1], 0.3, 1)])
def test_mass_that_equals_the_bound_is_enough(row, error, size, dtype):
    assert members(sv.PointwiseError(error, from_logits=False)(torch.tensor(row, dtype=dtype))) == set(range(size))


@pytest.mark.parametrize(
    ("logits", "k", "expected"),
    [([1, 2, 5, 4, 5], 1, {2}), ([1, 2, 5, 4, 5], 2, {2, 4}), ([1, 2, 5, 4, 5], 3, {2, 3, 4}), ([0] * 4, 2, {0, 1})],
)
def test_the_lower_index_wins_a_tie(logits, k, expected):
    assert members(sv.TopK(k)(logits)) == expected


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_sums_in_full(dtype, autocast):
    with torch.autocast("cpu", dtype, enabled=autocast):
        assert members(sv.PointwiseError(0.0495)(torch.zeros(1000, dtype=dtype))) == set(range(951))


def test_an_error_of_zero_keeps_every_possible_label():
    logits = [0, -500, -torch.inf]
    assert members(sv.PointwiseError(0)(logits)) == {0, 1}
    assert members(sv.PointwiseError(0, from_logits=False)([0.5, 0, 0.5])) == {0, 2}
    with pytest.warns(UserWarning, match="offset=0.2 reaches error=0.1"):
        assert members(sv.PointwiseError(0.1, 0.2)(logits)) == {0, 1}


def test_a_tiny_error_is_not_lost_in_rounding():
    row = torch.tensor([1 - 3e-6] + [1e-8] * 300)
    assert sv.PointwiseError(1.005e-6, from_logits=False)(row).sum() == 201


@every_rule
@pytest.mark.slow
def test_a_row_does_not_depend_on_its_batch(new_rule):
    logits, labels = draw(500)
    rule = new_rule().fit(logits, labels)
    noise = noise_for(rule, 500)
    alone = [rule(logits[row], **{name: u[row] for name, u in noise.items()}) for row in range(500)]
    assert torch.equal(torch.stack(alone), rule(logits, **noise))


def test_the_class_count_comes_from_the_logits():
    logits, _ = draw(20, 4)
    assert sv.AverageError(0.1).fit(logits, [0, 3] * 10)(logits).shape == (20, 4)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: sv.AverageError(0.5).fit(x, [0, 1, 4]), "Label 4 .* 0 to 3"),
        (lambda x: sv.AverageError(0.5).fit(x, [0, 1, -1]), "ignore_index=-1"),
        (lambda x: sv.AverageError(0.5).fit(x, [0, 1, 0.5]), r"Label 0\.5 .* whole"),
        (lambda x: sv.AverageError(0.5).fit(x, [0, 1, float("nan")]), "Label nan"),
        (lambda x: sv.AverageError(0.5).fit(x, ["cat", "dog", "cat"]), "not an array of numbers"),
        (lambda x: sv.AverageError(0.5).fit(x, [0]), r"shape \(1,\).* needs \(3,\)"),
        (lambda x: sv.AverageError(0.5).fit(x, torch.eye(4)[:3] / 2), "one number for each row"),
        (lambda x: sv.AverageError(0.5).fit(x), "pass the labels"),
        (lambda x: sv.AverageError(0.5).fit(x, [-100] * 3), "no rows to fit"),
        (lambda x: sv.AverageSize(2).fit(x[:0]), "no rows to fit"),
        (lambda x: sv.AverageSize(2).fit(x)(torch.zeros(1, 5)), "5 classes.* fitted on 4"),
        (lambda x: sv.AverageSize(5).fit(x), "size=5 exceeds the 4 classes"),
        (lambda x: sv.AverageError(0.5).fit(x[:, 0], [0, 1, 1]), "single row.* binary head"),
        (lambda x: sv.AverageSize(2).fit([x, x]), "torch.cat"),
        (lambda x: sv.AverageSize(2).fit(torch.utils.data.DataLoader(x)), "calibrate.* update"),
        (lambda x: sv.AverageSize(1).fit(sv.TopK(1).predict(x)), r"its \.sets"),
        (lambda x: sv.TopK(5)(x), "k=5 exceeds the 4 classes"),
        (lambda x: sv.TopK(1, dim=2)(x), "dim=2"),
        (lambda x: sv.TopK(1)(x[:, :1]), r"torch\.cat\(\[torch\.zeros_like"),
        (lambda x: sv.TopK(1)(x > 0), "torch.bool"),
        (lambda x: sv.AverageSize(2, from_logits=False).fit(x), "from_logits=True"),
        (lambda x: sv.AverageSize(2, from_logits=False).fit(x.abs()), "row 0 .* sum to 1"),
        (lambda x: sv.PointwiseError(0.1, from_logits=False)(x), "from_logits=True"),
    ],
)
def test_a_mistake_in_the_data_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(draw(3, 4)[0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sv.TopK(0), "k=0"),
        (lambda: sv.TopK(2.5), r"k=2\.5"),
        (lambda: sv.TopK(True), "k=True"),
        (lambda: sv.Penalized(2), "at most 1"),
        (lambda: sv.AverageError(5), "0.05 for 5 %"),
        (lambda: sv.AverageError(float("nan")), "error=nan"),
        (lambda: sv.AverageError("0.1"), "error='0.1'"),
        (lambda: sv.AverageError(0.1, guarantee="exact"), "'plugin', 'marginal', 'pac'"),
        (lambda: sv.AverageError(0.1, max_size=2, max_pointwise_error=0.2), "contradict"),
        (lambda: sv.AverageSize(2, min_size=3, max_size=2), "min_size=3 exceeds"),
        (lambda: sv.FBeta(0), "beta=0"),
        (lambda: sv.APS(0.1, randomized="no"), "True or False"),
        (lambda: sv.RAPS(0.1, penalty=-1), "penalty=-1"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_bounds_that_cannot_be_met_name_the_best_that_can():
    rows = torch.tensor([[0.4, 0.3, 0.2, 0.1]] * 20)
    with pytest.raises(sv.InfeasibleError, match="mean size of 3,"):
        sv.AverageSize(2, max_pointwise_error=0.15, from_logits=False).fit(rows)
    with pytest.raises(sv.InfeasibleError, match=r"top-2 error on these rows is 0\.25"):
        sv.AverageError(0.1, max_size=2, from_logits=False).fit(rows, [0, 1, 0, 3] * 5)


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.tolist,
        torch.Tensor.numpy,
        torch.Tensor.int,
        torch.Tensor.byte,
        torch.Tensor.double,
        lambda labels: labels[:, None],
        lambda labels: labels.numpy().astype(">u2"),
    ],
)
def test_labels_and_scores_in_any_form(convert):
    logits, labels = draw(200, 160)
    labels[0] = 156  # which is -100 as a byte
    frozen = logits.numpy().copy()
    frozen.flags.writeable = False
    rule = sv.AverageError(0.1).fit(frozen, convert(labels))
    assert same_state(rule, sv.AverageError(0.1).fit(logits, labels))
    assert torch.equal(rule(frozen[::-1]), rule(logits).flip(0))


@pytest.mark.parametrize(
    "call",
    [
        sv.AverageSize(2).fit,
        lambda scores, _: sv.PointwiseError(0.1).predict(scores),
        lambda scores, _: sv.PointwiseError(0.1).predict(scores[0]),
        lambda scores, _: sv.PointwiseError(0.1, dim=1).predict(scores.T[None]),
        lambda scores, _: sv.SetValuedClassifier(torch.nn.Identity(), sv.TopK(1), 1.5).predict(scores),
        sv.expected_calibration_error,
        sv.negative_log_likelihood,
    ],
)
def test_probabilities_given_as_logits_warn(call):
    logits, labels = draw(50)
    call(logits, labels)
    with pytest.warns(UserWarning, match="from_logits=False"):
        call(logits.softmax(-1), labels)


def test_an_ignored_row_does_not_hide_that_warning():
    logits, labels = draw(50)
    scores = logits.softmax(-1)
    scores[0], labels[0] = 0, -100
    with pytest.warns(UserWarning, match="from_logits=False"):
        sv.AverageError(0.1).fit(scores, labels)


@pytest.mark.parametrize(("per_class", "message"), [(False, "threshold is 0,"), (True, "0 for 1 of 2 classes")])
def test_a_threshold_of_zero_warns(per_class, message):
    rule = sv.AverageError(0.25, per_class=per_class, from_logits=False)
    with pytest.warns(UserWarning, match=message):
        rule.fit([[1.0, 0.0]] * 8, [0, 1] * 4)
    assert rule([[1.0, 0.0]]).all()


@every_rule
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("rows", [300, 9000])
@pytest.mark.slow
def test_a_bad_row_is_named_or_gets_the_full_set(new_rule, from_logits, bad, rows):
    logits, labels = draw(rows)
    scores = logits if from_logits else logits.softmax(-1)
    rule = new_rule(from_logits=from_logits).fit(scores, labels)
    expected = sets_of(rule, scores)
    scores[17, 4], expected[17] = bad, True
    assert torch.equal(sets_of(rule, scores), expected)
    for checking in (rule.predict, lambda scores: rule.fit(scores, labels)):
        with pytest.raises(ValueError, match="row 17 "):
            checking(scores)
    assert torch.equal(sets_of(rule, scores), expected)  # the failed fit lost nothing


@pytest.mark.parametrize("rule", [sv.TopK(2), sv.Penalized(0.1), sv.PointwiseError(0.1)], ids=repr)
@pytest.mark.parametrize("shape", [(1, 1000), (300, 1000), (9000, 5), (3, 21, 64, 64)], ids=str)
@pytest.mark.parametrize("bad", [torch.nan, -torch.nan, torch.inf, -torch.inf])
def test_a_bad_row_gets_the_full_set_in_any_shape(rule, shape, bad):
    rule = type(rule)(*list(rule.arguments.values())[:1], dim=1)
    logits = draw(np.prod(shape) // shape[1], shape[1])[0].view(shape)
    expected = rule(logits)
    logits[0, slice(None) if bad < 0 else 3], expected[0] = bad, True
    assert torch.equal(rule(logits), expected)


@every_rule
def test_masks_have_the_shape_of_the_scores(new_rule):
    logits, labels = draw(300)
    view = logits.T.contiguous().T
    rule = new_rule().fit(view, labels)
    assert rule(logits[:0]).shape == (0, 10)
    assert rule(logits[0]).shape == (10,)
    assert rule(logits.view(3, 100, 10)[:, :0]).shape == (3, 0, 10)
    assert torch.equal(sets_of(rule, view), sets_of(rule, logits))
    assert torch.equal(sets_of(new_rule(dim=0).fit(logits.T, labels), logits.T), sets_of(rule, logits).T)
    assert torch.equal(view, draw(300)[0])
    assert torch.equal(logits, draw(300)[0])


@every_rule
def test_ignored_rows_do_not_count(new_rule):
    logits, labels = draw(300)
    padded = torch.cat([logits, torch.full((50, 10), torch.nan)]), torch.cat([labels, torch.full((50,), 255)])
    assert same_state(new_rule(ignore_index=255).fit(*padded), new_rule(ignore_index=255).fit(logits, labels))


@pytest.mark.parametrize("name", ["average-size", "average-error", "f-beta", "aps", "raps"])
def test_prediction_before_fit_says_to_fit(name):
    with pytest.raises(sv.NotFittedError, match=r"call fit\(\) first"):
        RULES[name]()(draw(3)[0])


def test_an_argument_cannot_change_under_a_fitted_threshold():
    rule = sv.AverageError(0.1).fit(*draw(100))
    with pytest.raises(AttributeError, match="make a new AverageError"):
        rule.error = 0.2
