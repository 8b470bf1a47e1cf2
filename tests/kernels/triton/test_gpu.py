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


def test_pinned_strata_may_be_refilled_at_once(rows):
    strata = torch.arange(500) % 2
    rule, buffer = sv.AverageError(0.3, per_stratum=2).fit(*rows, strata=strata), strata.pin_memory()
    expected = rule(rows[0], strata=strata)
    torch.cuda._sleep(10**8)  # so that the device is still busy when the buffer changes
    sets = rule(rows[0], strata=buffer)
    buffer.copy_(1 - strata)
    assert torch.equal(sets, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:torch")
@pytest.mark.parametrize("mode", ["default", "reduce-overhead", "max-autotune"])
def test_a_compiled_model_follows_a_new_fit(rows, mode):
    torch.compiler.reset()
    network = torch.nn.Sequential(torch.nn.ReLU(), torch.nn.Hardtanh(0, 5))
    model = sv.SetValuedClassifier(network, sv.AverageError(0.2), temperature="fit").cuda().eval()
    compiled, (logits, labels) = torch.compile(model, mode=mode, fullgraph=True), rows
    for count in (500, 100):
        model.calibrate([(logits[:count], labels[:count])])
        for _ in range(3):  # a warm-up, the recording and a replay
            assert torch.equal(compiled(logits), model(logits))


def test_labels_are_checked_against_scores_on_the_device():
    logits, labels = draw(5000, scale=5.0)
    with pytest.warns(sv.LabelWarning, match="no better than chance"):
        sv.AverageError(0.1).fit(logits.cuda(), labels.roll(1).cuda())
