"""`collect` gives the rows that `calibrate` fits."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.catalogue import draw, every_rule, same_state

LOGITS, LABELS = draw(600)


def wrapped(rule, network=None, **options):
    return sv.SetValuedClassifier(network or nn.Dropout(0.5), rule, **options)


def assert_refits_alike(new_rule, loader, network=None):
    scores, labels, *strata = wrapped(new_rule(), network).collect(loader, progress=False)
    refitted = new_rule().fit(scores, labels, strata=strata[0] if strata else None)
    assert same_state(refitted, wrapped(new_rule(), network).calibrate(loader, progress=False).rule)
    return scores, labels, *strata


def test_the_scores_are_of_eval_mode_unscaled_and_each_sample_once():
    model = wrapped(sv.AverageError(0.1), temperature=2.0)
    loader = DataLoader(TensorDataset(LOGITS, LABELS), 64, sampler=[*range(600), 0, 1])
    scores, labels = model.collect(loader, progress=False)
    assert torch.equal(scores, LOGITS)
    assert torch.equal(labels, LABELS)
    assert model.network.training
    assert model.rule.fitted.state.is_blank


@every_rule
def test_any_rule_is_refitted_from_them(new_rule):
    assert_refits_alike(new_rule, DataLoader(TensorDataset(LOGITS, LABELS), 64))


def test_a_loader_without_labels():
    scores, labels = wrapped(sv.AverageError(0.1)).collect(LOGITS.split(64), progress=False)
    assert torch.equal(scores, LOGITS)
    assert labels is None


class Tagger(nn.Module):
    def forward(self, input_ids, attention_mask):
        return LOGITS[input_ids]


def texts():
    for tokens in (torch.arange(240).view(30, 8), torch.arange(240, 600).view(30, 12)):
        mask = torch.arange(tokens.shape[1]) < 3 + torch.arange(30)[:, None] % 6
        yield {"input_ids": tokens, "attention_mask": mask.long(), "labels": LABELS[tokens]}


@pytest.mark.parametrize(("unit", "shape"), [(None, (330, 10)), ("example", (60, 8, 10))])
def test_padding_does_not_count(unit, shape):
    scores, labels = assert_refits_alike(lambda: sv.AverageError(0.2, unit=unit), list(texts()), Tagger())
    assert scores.shape == shape
    assert (labels != -100).sum() == 330


@pytest.mark.parametrize("unit", [None, "example"])
def test_pixels(unit):
    images = LOGITS.view(30, 4, 5, 10).movedim(-1, 1), LABELS.view(30, 4, 5)
    assert_refits_alike(lambda: sv.AverageError(0.2, dim=1, unit=unit), DataLoader(TensorDataset(*images), 7))


@pytest.mark.parametrize(
    "strata", [torch.arange(600) % 2, np.array(["south", "north"] * 300)], ids=["numbers", "names"]
)
def test_strata_come_third(strata):
    *_, found = assert_refits_alike(lambda: sv.AverageError(0.2, per_stratum=2), [(LOGITS, LABELS, strata)])
    assert list(found) == strata.tolist()


def test_a_bad_row_and_an_empty_loader_are_named():
    model = wrapped(sv.TopK(1))
    with pytest.raises(ValueError, match=r"Batch 1.*NaN"):
        model.collect([LOGITS, LOGITS * torch.nan], progress=False)
    with pytest.raises(ValueError, match="no rows"):
        model.collect([], progress=False)


@pytest.mark.parametrize(
    ("rule", "batch", "flags"),
    [
        (sv.AverageSize(2), (LOGITS,), "average-size --size 2"),
        (sv.APS(0.2, per_stratum=2), (LOGITS, LABELS, ["south", "north"] * 300), "aps --error 0.2 --per-stratum"),
    ],
)
def test_the_commands_take_what_was_collected(rule, batch, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = wrapped(rule)
    torch.save(
        dict(zip(("logits", "labels", "strata"), model.collect([batch], progress=False), strict=False)), "rows.pt"
    )
    assert main(f"fit rows.pt -o fitted.json --rule {flags}".split()) == 0
    assert same_state(sv.Rule.from_calibration("fitted.json"), model.calibrate([batch], progress=False).rule)


def test_named_strata_of_examples():
    batches = [batch | {"strata": ["south", "north"] * 15} for batch in texts()]
    assert_refits_alike(lambda: sv.AverageError(0.2, unit="example", per_stratum=2), batches, Tagger())
