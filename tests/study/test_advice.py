"""The advice in close cases, for which the comparison table is edited by hand."""

import numpy as np
import pytest

from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.advice import advise
from setvalued_torch.study.comparison import compare_rules
from tests.study.made_up import calibrated, data_of

LOGITS, LABELS = calibrated(1800)


@pytest.fixture(scope="module")
def data():
    return data_of(LOGITS, LABELS, error=0.1, size=2)


@pytest.fixture(scope="module")
def table(data):
    return {row.rule: row for row in compare_rules(data)}


@pytest.mark.parametrize(
    ("mean_size", "rule", "why"), [(1.99, "top-k", "needs no fit"), (1.2, "average size", "gives smaller sets")]
)
def test_a_draw_on_error_is_called_one_and_goes_to_clearly_smaller_sets(data, table, mean_size, rule, why):
    sizes = {"top-k": 2, "average size": mean_size, "hybrid size": mean_size}
    edited = [row._replace(error=0, mean_size=sizes.get(row.rule, row.mean_size)) for row in table.values()]
    advice = advise(data, edited)[3]
    assert advice.rule == rule
    assert f"The errors are equal on these rows, and {rule} {why}" in advice.reason


def test_vector_scaling_is_advised_for_a_biased_network_and_not_for_a_lucky_fit(data, table):
    (looser,) = sweeps.average_error(data, [0.2]).points()
    lucky = table[candidates.VECTOR_SCALED]._replace(
        error=looser.error, error_high=looser.error + 0.03, mean_size=0.98 * looser.mean_size
    )
    assert lucky.mean_size < min(table[name].mean_size for name in candidates.GUARANTEED if not table[name].note)
    assert advise(data, list((table | {lucky.rule: lucky}).values()))[0].rule != lucky.rule
    biased = data_of(LOGITS + np.float32([6, 0, 0, 0, 0, 0, 0, -6]), LABELS, error=0.1)
    assert advise(biased, compare_rules(biased))[0].rule == candidates.VECTOR_SCALED
