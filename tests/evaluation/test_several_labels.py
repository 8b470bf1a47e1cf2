"""The missed and the false share, from `evaluate` and from the metrics."""

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.metrics import AnsweredError, FalseShare, SetCoverage, SetError, SetSize
from tests.several_labels import false_shares, missed_shares, tagged

LOGITS, LABELS = tagged(300, 4)
LABELS[::7, 1], LABELS[5] = -100, -100
SETS = LOGITS > -1


def test_the_shares_overall_by_label_and_by_stratum():
    strata = np.array(["a", "b", "b"] * 100)
    result = sv.evaluate(SETS, LABELS, multilabel=True, strata=strata)
    given, false = (SETS & (LABELS >= 0)).sum(0), (SETS & (LABELS == 0)).sum(0)
    assert result.count == 299
    assert result.error == pytest.approx(missed_shares(SETS, LABELS).mean())
    assert result.false_share == pytest.approx(false_shares(SETS, LABELS).mean())
    assert result.pooled_false_share == pytest.approx(false.sum() / given.sum())
    assert result.mean_size == (SETS.sum() - SETS[5].sum()).item() / 299
    assert result.class_count.tolist() == (LABELS == 1).sum(0).tolist()
    assert result.class_error[1] == pytest.approx(missed_shares(SETS[:, 1], LABELS[:, 1]).mean())
    assert result.class_false_share.tolist() == pytest.approx((false / given).tolist())
    assert result.stratum_error[0] == pytest.approx(missed_shares(SETS[::3], LABELS[::3]).mean())
    assert f"{result.pooled_false_share:.4f} of all the labels given" in repr(result)


def test_an_image_counts_once(monkeypatch):
    monkeypatch.setattr("setvalued_torch.kernels.blocks.CPU_BLOCK_ROWS", 12)
    logits, labels = tagged(20, 2, 5, 5)
    result = sv.evaluate(logits > 0, labels, multilabel=True, dim=1, unit="example")
    assert (result.count, result.error) == (20, pytest.approx(missed_shares(logits > 0, labels).mean()))
    assert result.false_share == pytest.approx(false_shares(logits > 0, labels).mean())
    assert sv.evaluate(logits > 0, labels, multilabel=True, dim=1).count == 500


def test_the_picture_and_the_page_show_names_as_text():
    names = ["<b>", "$a$", "c", "d"]
    result = sv.evaluate(sv.TopK(2, multilabel=True).predict(LOGITS).with_names(names), LABELS, target_error=0.1)
    missed, false = result.plot().axes
    assert [bar.get_height() for bar in missed.patches] == result.class_error.tolist()
    assert [bar.get_height() for bar in false.patches] == result.class_false_share.tolist()
    assert "&lt;b&gt;" in result._repr_html_()


def test_the_metrics_agree_whatever_the_batches():
    metrics = {
        "error": SetError(multilabel=True),
        "coverage": SetCoverage(multilabel=True),
        "false_share": FalseShare(),
    }
    metrics |= {"mean_size": SetSize(multilabel=True), "class_error": SetError(4, "none", multilabel=True)}
    collection = MetricCollection(metrics | {"class_false_share": FalseShare(4, "none")})
    for batch in (slice(0, 0), slice(0, 1), slice(1, 130), slice(130, None)):
        collection.update(SETS[batch], LABELS[batch])
    result = sv.evaluate(SETS, LABELS, multilabel=True)
    for name, value in collection.compute().items():
        np.testing.assert_allclose(value, getattr(result, name), rtol=1e-6, err_msg=name)

    strata = torch.arange(300) % 2
    by_stratum = SetError(average="none", num_strata=2, multilabel=True)(SETS, LABELS, strata)
    np.testing.assert_allclose(
        by_stratum, sv.evaluate(SETS, LABELS, multilabel=True, strata=strata).stratum_error, 1e-6
    )
    for refused in (
        lambda: AnsweredError(multilabel=True),
        lambda: SetError()(sv.TopK(1, multilabel=True).predict(LOGITS), LABELS),
    ):
        with pytest.raises(ValueError, match="multilabel=True"):
            refused()
