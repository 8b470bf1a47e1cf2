"""Judging and tracking leave out the padding that `calibrate` leaves out."""

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw

LOGITS, LABELS = draw(1000)
REAL = torch.arange(20) < torch.arange(50)[:, None] % 20 + 1
TEXTS = {"input_ids": torch.arange(1000).view(50, 20), "attention_mask": REAL.long()}


class Tagger(nn.Module):
    def forward(self, input_ids, attention_mask):
        return LOGITS[input_ids].where(attention_mask[..., None] == 1, 20 * torch.eye(10)[0])


def calibrated(rule):
    return sv.SetValuedClassifier(Tagger(), rule).calibrate([TEXTS | {"labels": LABELS.view(50, 20)}], progress=False)


def test_a_size_counts_the_real_tokens():
    model = calibrated(sv.AverageSize(2))
    assert model.rule.judge(model.predict(TEXTS)).value == model.rule.judge(model.predict(**TEXTS)).value == 2
    for _ in range(50):
        model.rule.track(model.predict(TEXTS))
    assert model(TEXTS)[REAL].sum() / REAL.sum() == pytest.approx(2, abs=0.01)


def test_an_error_counts_the_real_tokens_whatever_label_the_padding_has():
    model, labels = calibrated(sv.AverageError(0.1)), LABELS.view(50, 20)
    expected = model.rule.judge(model(TEXTS), labels.where(REAL, -100))
    assert model.rule.judge(model.predict(TEXTS), labels.where(REAL, 99)) == expected


def test_a_mask_that_hides_its_padding_warns():
    model = calibrated(sv.AverageSize(2))
    assert model.rule.judge(model(TEXTS), torch.where(REAL, 0, -100)).value == 2
    for use in (model.rule.judge, model.rule.track):
        with pytest.warns(sv.InputWarning, match="padded texts"):
            use(model(TEXTS))
    assert model.rule.judge(calibrated(sv.AverageSize(2))(TEXTS)[REAL]).value == 2


@pytest.mark.parametrize("laid_out", [lambda logits: logits.flatten(0, 1), lambda logits: logits.transpose(0, 1)])
def test_padding_is_found_in_any_layout_and_in_a_mask_given_by_position(laid_out):
    model = sv.SetValuedClassifier(Tagger(), sv.AverageSize(2), select_logits=laid_out)
    model.calibrate([TEXTS], progress=False)
    assert model.rule.judge(model.predict(TEXTS)).value == model.rule.judge(model.predict(*TEXTS.values())).value == 2
