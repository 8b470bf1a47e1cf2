"""What only a real device can show."""

import pytest
import torch

import setvalued_torch as sv
from tests.catalogue import draw, every_rule, noise_for

pytestmark = pytest.mark.cuda


@pytest.fixture
def rows(monkeypatch):
    monkeypatch.delenv("SETVALUED_KERNELS", raising=False)
    return tuple(part.cuda() for part in draw(500))


def noise_on_device(rule):
    return {name: values.cuda() for name, values in noise_for(rule, 500).items()}


def captured(call):
    call()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        return graph, call()


@every_rule
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_a_call_never_waits(new_rule, rows, launches):
    rule = new_rule().fit(*rows)
    rule(rows[0])
    launches.clear()
    torch.cuda.set_sync_debug_mode("error")
    try:
        rule(rows[0])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert launches.count("_label_sets") == 1


@every_rule
def test_a_graph_answers_new_rows_after_its_rule_is_gone(new_rule, rows):
    rule, logits = new_rule().fit(*rows), rows[0].clone()
    noise = noise_on_device(rule)
    graph, sets = captured(lambda: rule(logits, **noise))
    expected = rule(logits.copy_(rows[0].flip(0)), **noise)
    rule = None
    torch.cuda.empty_cache()
    graph.replay()
    assert torch.equal(sets, expected)


@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_each_replay_draws_new_noise(rows, home):
    rule = sv.APS(0.1).fit(*rows).to(home)
    graph, sets = captured(lambda: rule(rows[0]))
    graph.replay()
    first = sets.clone()
    graph.replay()
    assert not torch.equal(sets, first)


def test_another_stream(rows):
    rule, stream = sv.AverageError(0.3, per_class=True).fit(*rows), torch.cuda.Stream()
    expected = rule(rows[0])
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        assert torch.equal(rule(rows[0]), expected)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_a_device_that_is_not_the_current_one(rows):
    rule = sv.AverageError(0.3, per_class=True).fit(*rows)
    assert torch.equal(rule(rows[0].to("cuda:1")).cpu(), rule(rows[0]).cpu())
