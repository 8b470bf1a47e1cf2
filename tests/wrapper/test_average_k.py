"""torchmetrics' ways to keep and merge a state never lose the rows of `AverageKAccuracy`."""

import pytest
from torchmetrics import MetricCollection

from setvalued_torch.metrics import AverageKAccuracy
from tests.catalogue import draw

LOGITS, LABELS = draw(600)


def test_merging_pools_the_rows():
    first, second = AverageKAccuracy(2), AverageKAccuracy(2)
    first.update(LOGITS[:100], LABELS[:100])
    first.compute()
    second.update(LOGITS[100:], LABELS[100:])
    first.merge_state(second)
    assert first.compute() == AverageKAccuracy(2)(LOGITS, LABELS)
    assert second.compute() == AverageKAccuracy(2)(LOGITS[100:], LABELS[100:])


@pytest.mark.parametrize("other", [AverageKAccuracy(3), AverageKAccuracy(2, from_logits=False), {}])
def test_only_its_like_is_merged(other):
    with pytest.raises(ValueError, match="same arguments"):
        AverageKAccuracy(2).merge_state(other)


@pytest.mark.parametrize(
    "metric", [AverageKAccuracy(2), MetricCollection([AverageKAccuracy(2)])], ids=["alone", "held"]
)
def test_a_persistent_state_is_refused_with_the_reason(metric):
    metric.persistent(False)
    with pytest.raises(ValueError, match="may outgrow memory"):
        metric.persistent(True)
