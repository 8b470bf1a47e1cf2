"""The LLVM intrinsics of `lanes.py` and `memory.py`, against NumPy.

A compilation takes far longer than a run, so each compiled function tries several intrinsics on many values.
"""

import ctypes
import mmap
import operator
import sys

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from setvalued_torch.kernels.arithmetic import LOWEST
from setvalued_torch.kernels.cpu.loops import lanes
from setvalued_torch.kernels.cpu.loops.lanes import LANES
from setvalued_torch.kernels.cpu.loops.memory import load, store

FLOATS = [np.float32, np.float64]
both_floats = pytest.mark.parametrize("dtype", FLOATS)
every_type = pytest.mark.parametrize("dtype", [*FLOATS, np.int32])


@pytest.fixture(autouse=True)
def _overflow_and_nan_are_meant():
    with np.errstate(all="ignore"):
        yield


def edge_values(dtype):
    if dtype == np.int32:
        return np.array([0, 1, -1, 2, -7, 31, 2**16, -(2**16), 46341, 2**30, 2**31 - 1, -(2**31)], dtype)
    limits = np.finfo(dtype)
    sizes = [0, limits.smallest_subnormal, limits.tiny, 0.1, 0.5, 1 - limits.epsneg, 1, 1 + limits.eps, 2.5, 3]
    sizes = np.array([*sizes, 2**23 - 0.5, 2**31, 2.0**63, limits.max, np.inf], dtype)
    return np.concatenate([sizes, -sizes, np.array([np.nan], dtype)])


def every_pair(dtype):
    return tuple(grid.ravel() for grid in np.meshgrid(edge_values(dtype), edge_values(dtype)))


def assert_same(found, expected):
    """To the bit, so that 0 is not -0. Only NaN may have any bits."""
    np.testing.assert_array_equal(found, expected, strict=True)
    assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


@numba.njit
def arithmetic(left, right, found):
    for start in range(0, len(left), LANES):
        first, second = load(left, start, 0), load(right, start, 0)
        store(found[0], start, first + second)
        store(found[1], start, first - second)
        store(found[2], start, first * second)
        store(found[3], start, first * 3)
        store(found[4], start, lanes.where(first < second, first, second))
        store(found[5], start, lanes.where(first < second, first, -7))


@every_type
def test_arithmetic_and_where(dtype):
    left, right = every_pair(dtype)
    found = np.empty((6, len(left)), dtype)
    arithmetic(left, right, found)
    chosen = [np.where(left < right, left, other) for other in (right, dtype(-7))]
    assert_same(found, np.stack([left + right, left - right, left * right, left * 3, *chosen]))


@numba.njit
def comparisons(left, right, found):
    for start in range(0, len(left), LANES):
        first, second = load(left, start, 0), load(right, start, 0)
        store(found[0], start, first < second)
        store(found[1], start, first <= second)
        store(found[2], start, first > second)
        store(found[3], start, first >= second)
        store(found[4], start, first == second)
        store(found[5], start, first == 0.1)


@every_type
def test_comparisons_are_signed_and_false_for_nan(dtype):
    left, right = every_pair(dtype)
    found = np.empty((6, len(left)), bool)
    comparisons(left, right, found)
    expected = [test(left, right) for test in (operator.lt, operator.le, operator.gt, operator.ge, operator.eq)]
    assert_same(found, np.stack([*expected, left == dtype(0.1)]))  # a plain number takes the lanes' type


@numba.njit
def float_functions(left, right, found, wide, words):
    for start in range(0, len(left), LANES):
        first, second = load(left, start, 0), load(right, start, 1)
        store(found[0], start, first / second)
        store(found[1], start, lanes.maximum(first, second))
        store(found[2], start, lanes.minimum(first, second))
        store(found[3], start, lanes.truncated(first))
        store(wide, start, lanes.as_float64(first))
        store(words, start, lanes.leading_words(first))


@both_floats
def test_functions_of_floats(dtype):
    left, right = every_pair(dtype)
    found, wide, words = np.empty((4, len(left)), dtype), np.empty(len(left)), np.empty(len(left), np.int32)
    float_functions(left, right, found, wide, words)
    # Unlike NumPy's, these give the second value if either is NaN.
    larger, smaller = np.where(left > right, left, right), np.where(left < right, left, right)
    assert_same(found, np.stack([left / right, larger, smaller, np.trunc(left)]))
    assert_same(wide, left.astype(np.float64))
    assert_same(words, left.view(np.int32) if dtype == np.float32 else (left.view(np.int64) >> 32).astype(np.int32))


@numba.njit
def bit_operations(left, right, found, floats):
    for start in range(0, len(left), LANES):
        first, second = load(left, start, 0), load(right, start, 0)
        store(found[0], start, first & second)
        store(found[1], start, first | second)
        store(found[2], start, first ^ second)
        store(found[3], start, first << (second & 31))
        store(found[4], start, first >> (second & 31))
        store(found[5], start, lanes.lane_numbers())
        store(found[6], start, lanes.viewed(lanes.viewed(first, np.float32), np.int32))
        store(floats, start, lanes.viewed(first, np.float32))


def test_operations_on_bits():
    left, right = every_pair(np.int32)
    found, floats = np.empty((7, len(left)), np.int32), np.empty(len(left), np.float32)
    bit_operations(left, right, found, floats)
    shifted, places = [left << (right & 31), left >> (right & 31)], np.arange(len(left), dtype=np.int32) % LANES
    assert_same(found, np.stack([left & right, left | right, left ^ right, *shifted, places, left]))
    assert_same(floats, left.view(np.float32))


@numba.njit
def mask_operations(left, right, found, numbers):
    for row in range(len(left)):
        first, second = load(left[row], 0, 0) > 0, load(right[row], 0, 0) > 0
        store(found[0, row], 0, first & second)
        store(found[1, row], 0, first | second)
        store(found[2, row], 0, first ^ second)
        store(found[3, row], 0, first ^ True)
        store(found[4, row], 0, ~first)
        store(found[5, row], 0, lanes.splat(row % 2 == 1))
        numbers[0, row], numbers[1, row] = lanes.as_bits(first), lanes.count(first)


def test_every_mask():
    bits = np.arange(2**LANES)
    left = (bits[:, None] >> np.arange(LANES) & 1).astype(np.int32)
    right = np.random.default_rng(0).permutation(left)
    found, numbers = np.empty((6, *left.shape), np.uint8), np.empty((2, len(left)), np.int64)
    mask_operations(left, right, found, numbers)
    expected = [left & right, left | right, left ^ right, 1 - left, 1 - left, left[:, :1].repeat(LANES, 1)]
    assert_same(found, np.stack(expected).astype(np.uint8))
    assert_same(numbers, np.stack([bits, left.sum(1)]))


@numba.njit
def sums(rows, totals, splats):
    for row in range(len(rows)):
        totals[row] = lanes.total(load(rows[row], 0, 0))
        store(splats[row], 0, lanes.splat(rows[row, 0]))


@numba.njit
def extremes(rows, found):
    for row in range(len(rows)):
        found[0, row], found[1, row] = lanes.largest(load(rows[row], 0, 0)), lanes.least(load(rows[row], 0, 0))


def each_value_in_each_lane(values, others):
    return np.concatenate([np.where(np.eye(LANES, dtype=bool), value, others) for value in values])


@every_type
def test_totals_and_splats(dtype):
    # These sums are exact in any order. Those of the integers wrap around.
    distinct = np.tile(2 ** np.arange(LANES, dtype=dtype), (3, 1)) * np.array([[1], [-1], [2**15 + 1]]).astype(dtype)
    rows = np.concatenate([distinct[: 3 if dtype == np.int32 else 2], each_value_in_each_lane(edge_values(dtype), 0)])
    totals, splats = np.empty(len(rows), dtype), np.empty_like(rows)
    sums(rows, totals, splats)
    assert_same(totals, rows.sum(1, dtype=dtype))
    assert_same(splats, rows[:, :1].repeat(LANES, 1))


@both_floats
def test_the_largest_and_the_least_are_found_in_any_lane(dtype):
    values = edge_values(dtype)[:-1]  # all but NaN, for which callers look first
    rows = np.concatenate([each_value_in_each_lane(values, others) for others in values])
    found = np.empty((2, len(rows)), dtype)
    extremes(rows, found)
    np.testing.assert_array_equal(found, [rows.max(1), rows.min(1)])


@numba.njit
def multiply_adds(left, right, terms, found):
    for start in range(0, len(left), LANES):
        first = load(left, start, 0)
        store(found[0], start, lanes.multiply_add(first, load(right, start, 0), load(terms, start, 0)))
        store(found[1], start, lanes.multiply_add(first, 4, -0.5))


def test_multiply_add_rounds_once_or_twice():
    left, right = every_pair(np.float32)
    terms, found = np.full_like(left, -1), np.empty((2, len(left)), np.float32)
    multiply_adds(left, right, terms, found)
    once, twice = (left.astype(np.float64) * right + terms).astype(np.float32), left * right + terms
    assert (once != twice)[np.isfinite(once)].any()
    assert np.array_equal(found[0], once, equal_nan=True) or np.array_equal(found[0], twice, equal_nan=True)
    assert_same(found[1], left * 4 - 0.5)


@numba.njit
def exponentials(exponents, found):
    for start in range(0, len(exponents), LANES):
        store(found, start, lanes.exp(lanes.clamped_exponents(load(exponents, start, 0))))


def test_exp_is_within_two_roundings():
    halfway = -(np.arange(115) + 0.5) * np.log(2)  # where the power of two changes
    edges = [0, -0.0, -1e-45, -1e-8, LOWEST, LOWEST - 0.001, -1e30, -np.inf, np.nan]
    exponents = np.concatenate([np.linspace(LOWEST, 0, 1_000_003), halfway, edges]).astype(np.float32)
    found = np.empty_like(exponents)
    exponentials(exponents, found)
    exact = np.exp(np.fmax(exponents, LOWEST).astype(np.float64))
    np.testing.assert_allclose(found, exact, rtol=np.finfo(np.float32).eps, atol=0)


@numba.njit
def copy_lanes(source, source_start, target, target_start):
    store(target, target_start, load(source, source_start, -1))


@numba.njit
def store_true(target, start):
    store(target, start, lanes.splat(True))


# Arrays that are empty, shorter than the lanes and longer, with every start up to far past their end.
LENGTHS_AND_STARTS = [(length, start) for length in range(2 * LANES + 2) for start in range(length + 4 * LANES)]


@every_type
def test_a_load_fills_the_lanes_past_the_end(dtype):
    memory, found = np.arange(200).astype(dtype), np.empty(LANES, dtype)
    for length, start in LENGTHS_AND_STARTS:
        array = memory[1 : 1 + length]  # not aligned as a vector would be
        copy_lanes(array, start, found, 0)
        assert found.tolist() == [*array[start:], *[-1] * LANES][:LANES], (length, start)


@pytest.mark.parametrize("dtype", [*FLOATS, np.int32, np.bool_, np.uint8])
def test_a_store_stops_at_the_end(dtype):
    is_mask = np.dtype(dtype).itemsize == 1
    values = np.ones(LANES, dtype) if is_mask else np.arange(1, LANES + 1).astype(dtype)
    for length, start in LENGTHS_AND_STARTS:
        memory, expected = np.zeros((2, 200), dtype)
        array, written = memory[1 : 1 + length], expected[1 : 1 + length][start : start + LANES]
        written[:] = values[: len(written)]
        store_true(array, start) if is_mask else copy_lanes(values, 0, array, start)
        assert memory.tobytes() == expected.tobytes(), (length, start)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@every_type
def test_an_array_may_end_where_memory_does(dtype):
    """A load or a store that went past the end would crash this process."""
    pages = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), dtype).reshape(2, -1)
    no_access = 0
    assert ctypes.CDLL(None).mprotect(pages[1].ctypes, ctypes.c_size_t(mmap.PAGESIZE), no_access) == 0
    values, found = np.arange(LANES).astype(dtype), np.empty(LANES, dtype)
    for length in range(1, LANES + 1):
        copy_lanes(values, 0, pages[0, -length:], 0)
        copy_lanes(pages[0, -length:], 0, found, 0)
        assert found.tolist() == [*range(length), *[-1] * (LANES - length)]


def test_types_are_never_mixed():
    narrow, wide = np.zeros(LANES, np.float32), np.zeros(LANES)
    with pytest.raises(TypingError, match="store"):
        copy_lanes(narrow, 0, wide, 0)
    with pytest.raises(TypingError, match="add"):
        arithmetic(narrow, wide, np.zeros((6, LANES), np.float32))
