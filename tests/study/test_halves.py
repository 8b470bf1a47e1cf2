import numpy as np
import pytest

from setvalued_torch.files.score_file import read_scores
from setvalued_torch.study.splits import split_halves


def row_numbers(tmp_path, seed=0, rows=101, count=1, **arrays):
    """The rows of each half of each split, read from scores that hold their own row number."""
    logits = np.column_stack([np.arange(rows), -np.ones(rows)])
    np.savez(tmp_path / "scores.npz", **{"logits": logits, "labels": np.zeros(rows, int)} | arrays)
    splits = split_halves(read_scores(tmp_path / "scores.npz"), seed, count)
    return [set(half.scores[:, 0].int().tolist()) for halves in splits for half in halves]


def test_each_row_is_in_one_half_by_the_seed(tmp_path):
    first, second = row_numbers(tmp_path)
    assert (len(first), len(second), first | second) == (50, 51, set(range(101)))
    assert row_numbers(tmp_path)[0] == first != row_numbers(tmp_path, seed=1)[0]


def test_repeated_splits_differ_and_measure_each_row_equally_often(tmp_path):
    halves = row_numbers(tmp_path, count=6)
    assert halves[:2] == row_numbers(tmp_path)
    assert len(set(map(frozenset, halves[1::2]))) == 6
    assert np.bincount([row for measured in halves[1::2] for row in measured]).tolist() == [3] * 101


def test_a_group_stays_on_one_side(tmp_path):
    first, second = row_numbers(tmp_path, groups=np.arange(101) // 7)
    assert not {row // 7 for row in first} & {row // 7 for row in second}
    assert abs(len(first) - len(second)) <= 7


def test_ignored_rows_are_in_neither(tmp_path):
    first, second = row_numbers(tmp_path, labels=np.where(np.arange(101) < 41, -100, 0))
    assert first | second == set(range(41, 101))


def test_too_few_rows(tmp_path):
    with pytest.raises(ValueError, match=r"9 and 10 labelled rows.*at least 10"):
        row_numbers(tmp_path, rows=19)
