import pytest
import torch
from scipy import stats

from setvalued_torch.kernels.noise import uniform_noise


def noise(seed, start, count):
    return uniform_noise(seed, torch.tensor(start), count, torch.device("cpu"))


@pytest.mark.parametrize("seed", [0, 1, 2**40])
def test_noise_is_uniform_and_uncorrelated(seed):
    values = noise(seed, 0, 200_000)
    assert stats.kstest(values, "uniform").pvalue > 1e-3
    for other in (noise(seed, 1, 200_000), noise(seed, 256, 200_000), noise(seed + 1, 0, 200_000)):
        assert abs(stats.pearsonr(values, other).statistic) < 0.01


def test_a_sequence_is_the_same_in_any_pieces():
    assert torch.equal(noise(3, 0, 1_200_000), torch.cat([noise(3, 0, 17), noise(3, 17, 1_199_983)]))
