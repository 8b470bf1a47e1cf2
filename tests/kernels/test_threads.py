"""Blocks on our own threads give what one thread gives."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import DataLoader

import setvalued_torch as sv
from setvalued_torch.kernels import blocks
from setvalued_torch.kernels.cpu import threads
from tests.catalogue import draw, every_rule, same_state, sets_of

torchs_count = torch.get_num_threads


@pytest.fixture
def use_threads(monkeypatch, threads_for_any_size):
    monkeypatch.setattr(blocks, "CPU_BLOCK_ROWS", 64)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return lambda: monkeypatch.setattr(torch, "get_num_threads", lambda: torchs_count() and 3)


def test_results_come_in_order_whichever_thread_is_first(use_threads):
    def work(number):
        time.sleep(0.002 * (number % 3 == 0))
        return number, threading.current_thread().name, list(threads.in_order(abs, [-1, -2]))

    use_threads()
    numbers, names, nested = zip(*threads.in_order(work, range(40)), strict=True)
    assert (numbers, nested) == (tuple(range(40)), ([1, 2],) * 40)
    assert len(set(names)) == 3


def test_torch_is_serial_in_our_threads_alone(use_threads):
    use_threads()
    before = torchs_count()
    torch.set_num_threads(2)
    try:
        threads._workers.cache_clear()
        assert set(threads.in_order(lambda _: torchs_count(), range(20))) == {1}
        assert torchs_count() == ThreadPoolExecutor(1).submit(torchs_count).result() == 2
    finally:
        torch.set_num_threads(before)


def test_an_openmp_whose_limit_is_for_the_whole_process_is_left_alone(monkeypatch):
    import threadpoolctl

    limited = []
    libraries = [
        SimpleNamespace(
            prefix=prefix,
            filepath=prefix,
            user_api="openmp",
            num_threads=4,
            info=dict,
            set_num_threads=lambda _, own=prefix: limited.append(own),
        )
        for prefix in ("libiomp", "vcomp")
    ]
    monkeypatch.setattr(
        threadpoolctl.ThreadpoolController, "_load_libraries", lambda self: self.lib_controllers.extend(libraries)
    )
    ThreadPoolExecutor(1).submit(threads._become_worker, threading.Barrier(1)).result()
    assert limited == ["libiomp"]


def test_an_error_stops_the_other_threads(use_threads):
    use_threads()
    seen = []
    with pytest.raises(ZeroDivisionError):
        list(threads.in_order(lambda number: seen.append(1 / number), range(-3, 1000)))
    assert len(seen) < 20


def test_the_caller_does_the_work_if_no_thread_can_start(use_threads, monkeypatch):
    def start_only_the_first(thread):
        if not thread.name.endswith("_0"):
            raise RuntimeError("can't start new thread")
        start(thread)

    start = threading.Thread.start
    use_threads()
    monkeypatch.setattr(threading.Thread, "start", start_only_the_first)
    monkeypatch.setattr(threads, "_workers", threads._workers.__wrapped__)
    assert list(threads.in_order(lambda _: threading.current_thread(), range(9))) == [threading.current_thread()] * 9


@every_rule
def test_fits_and_sets_are_those_of_one_thread(new_rule, use_threads):
    logits, labels = draw(700)
    labels[100:200] = -100
    alone = new_rule().fit(logits, labels)
    expected = sets_of(alone, logits)
    use_threads()
    with torch.inference_mode():
        assert same_state(new_rule().fit(logits, labels), alone)
        assert same_state(new_rule().update(logits, labels).finalize(), alone)
        assert torch.equal(sets_of(alone, logits), expected)


@pytest.mark.parametrize("scaling", [sv.TemperatureScaling, sv.VectorScaling])
def test_scalings_are_those_of_one_thread(scaling, use_threads):
    logits, labels = draw(700)
    alone = scaling().fit(logits, labels)
    use_threads()
    assert torch.equal(scaling().fit(logits, labels)(logits), alone(logits))


def test_a_bad_row_is_named_from_another_thread(use_threads):
    logits, labels = draw(700)
    logits[[300, 400], 2] = torch.nan
    use_threads()
    with pytest.raises(ValueError, match="row 300 holds NaN"):
        sv.APS(0.1).fit(logits, labels)


def test_a_users_function_stays_on_the_users_thread(use_threads):
    callers, (logits, labels) = set(), draw(700)
    use_threads()
    rule = sv.AverageError(0.1, conformity=lambda p: callers.add(threading.current_thread()) or p)
    sv.SetValuedClassifier(torch.nn.Identity(), rule, "fit").calibrate([(logits, labels)], progress=False)
    rule.fit(logits, labels)(logits)
    assert callers == {threading.current_thread()}


def test_many_callers_at_once(use_threads):
    rules, logits = [sv.TopK(2), sv.PointwiseError(0.1), sv.Penalized(0.1)] * 8, draw(500, 50)[0]
    expected = [rule(logits) for rule in rules]
    use_threads()
    with ThreadPoolExecutor(8) as callers:
        assert all(map(torch.equal, callers.map(lambda rule: rule(logits), rules), expected))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")
@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_after_the_parent_has_used_its_threads(use_threads):
    rule, logits = sv.PointwiseError(0.1), draw(500, 50)[0]
    use_threads()
    expected = rule(logits)
    loader = DataLoader([logits] * 4, None, collate_fn=rule, num_workers=2, multiprocessing_context="fork", timeout=120)
    assert [torch.equal(sets, expected) for sets in loader] == [True] * 4
