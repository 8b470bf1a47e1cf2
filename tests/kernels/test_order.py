import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from setvalued_torch.kernels import order


def matrix(seed, width, levels):
    values = np.random.default_rng(seed).integers(levels, size=(2 + 20_000 // width, width)).astype(np.float32)
    return np.where(values == 0, -np.inf, values)


WIDTHS = st.integers(2, 1100) | st.sampled_from([512, 513, 1023, 1024, 1025, 8191, 8192, 70_000])
MATRICES = st.builds(matrix, st.integers(0, 99), WIDTHS, st.sampled_from([1, 3, 300, 10**6]))


@pytest.fixture(
    params=[(0, 0), (512, 0), (512, 1024)], ids=["AVX2", "AVX-512", "AVX-512 by AMD"], autouse=True, scope="module"
)
def on_each_kind_of_processor(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(order, "LONGEST_NETWORK", request.param[0])
        patch.setattr(order, "LONGEST_MERGED", request.param[1])
        yield


@given(MATRICES)
def test_best_values_equal_the_end_of_a_sort(values):
    width = values.shape[1]
    for count in {1, min(7, width), max(1, width // 2 - 1), width // 2, (width + 1) // 2, width}:
        assert np.array_equal(order.best_values(values, count), np.sort(values)[:, -count:])


@given(MATRICES, st.integers(1, 20))
def test_largest_equals_a_stable_sort(values, size):
    size = min(size, values.shape[1])
    assert np.array_equal(order.largest(values, size), np.argsort(-values, kind="stable").argsort() < size)
