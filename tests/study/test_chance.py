"""The one test behind the verdicts and the advice."""

import numpy as np
import pytest

from setvalued_torch.study.chance import Chance


def sign_of_mean(values, units=None, tries=1):
    chance = Chance(np.arange(len(values)) if units is None else units, seed=0)
    return chance.signs(chance.means(values), tries)


def wins_and_losses(wins, losses):
    return np.repeat([1.0, -1.0, 0.0], [wins, losses, 200 - wins - losses])


@pytest.mark.parametrize(("wins", "losses", "sign"), [(0, 0, 0), (5, 0, 0), (12, 0, 1), (30, 20, 0), (20, 60, -1)])
def test_a_paired_difference(wins, losses, sign):
    assert sign_of_mean(wins_and_losses(wins, losses)) == sign


def test_many_tries_or_columns_need_more_evidence():
    values = wins_and_losses(12, 0)
    assert sign_of_mean(values, tries=30) == 0
    assert not sign_of_mean(np.tile(values[:, None], 30)).any()


def test_repeats_of_a_row_do_not_pass_for_more_rows():
    repeated = np.tile(wins_and_losses(30, 20), 20)
    assert sign_of_mean(repeated) == 1
    assert sign_of_mean(repeated, units=np.tile(np.arange(200), 20)) == 0


def test_three_groups_decide_nothing():
    assert sign_of_mean(np.ones(300), units=np.arange(300) % 3) == 0


def test_means_by_key_are_exact_as_measured():
    keys, values = np.array([7, 7, 2, 2, 2]), np.array([[1.0, 0], [0, 0], [1, 3], [1, 3], [1, 0]])
    assert Chance(np.arange(5), seed=0).means_by(keys, values)[0].tolist() == [[1, 2], [0.5, 0]]
