"""Mistakes that no single number shows."""

import pytest
import torch
from torch.nn.functional import one_hot

import setvalued_torch as sv
from tests.catalogue import draw

LOGITS, LABELS = draw(600, 8, scale=5)
PIXELS = torch.zeros(2, 21, 32, 32)


@pytest.mark.parametrize(
    ("scores", "labels", "dim", "complaint"),
    [
        (LOGITS, LABELS + 1, -1, "subtract 1"),
        (PIXELS, torch.zeros(2, 32, 32), -1, "pass dim=1"),
        (PIXELS, torch.zeros(2, 128, 128), 1, r"interpolate\(logits, size=\(128, 128\)"),
        (LOGITS, one_hot(LABELS) | one_hot(LABELS.roll(1)), -1, "multi-label"),
    ],
)
def test_the_error_is_about_the_mistake(scores, labels, dim, complaint):
    with pytest.raises(ValueError, match=complaint):
        sv.AverageError(0.1, dim=dim).fit(scores, labels)


@pytest.mark.parametrize("use", [sv.TopK(2), sv.AverageSize(32).fit])
def test_pixels_without_their_dim_warn(use):
    with pytest.warns(sv.InputWarning, match="look like images with 21 classes"):
        use(PIXELS)


def test_the_advice_on_a_vector_of_binary_logits_works():
    z = LOGITS[:569, 0]
    with pytest.warns(sv.InputWarning, match="one row of classes") as caught:
        sv.AverageSize(1.2).fit(z)
    advice = str(caught[0].message).split("pass ")[1].split(";")[0]
    scores = eval(advice, {"torch": torch, "z": z})
    assert sv.AverageSize(1.2).fit(scores)(scores).sum() == 682


def test_labels_that_are_off_by_one_warn():
    with_background = torch.cat([torch.full((600, 1), -9.0), LOGITS], 1)
    with pytest.warns(sv.LabelWarning, match="(?i)add 1"):
        sv.AverageError(0.1).fit(with_background, LABELS)


def test_labels_that_a_fit_does_not_need_are_no_obstacle():
    assert sv.AverageSize(2).fit(LOGITS, [-1] * 600).threshold == sv.AverageSize(2).fit(LOGITS).threshold


def test_probabilities_warn_at_the_first_call_of_a_rule_for_logits():
    rule = sv.AverageError(0.1).fit(LOGITS, LABELS)
    with pytest.warns(sv.ScoreKindWarning, match="If they are probabilities"):
        rule(LOGITS.softmax(-1))
