"""The benchmark runs and compares answers. No time is judged here."""

import sys
from importlib import import_module

import pytest
import torch


@pytest.fixture
def benchmark(monkeypatch, pytestconfig, capsys):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "scripts")
    monkeypatch.setattr(import_module("benchmarks.measure"), "SHORTEST_TIMING", 1e-9)
    monkeypatch.setattr(torch, "compile", lambda rule, **_: rule)  # the deployment tests compile

    def run(section):
        flags = ["--only", section, "--rows", "300", "--rounds", "1", "--threads", str(torch.get_num_threads())]
        monkeypatch.setattr(sys, "argv", ["benchmark.py", *flags])
        import_module("benchmark").main()
        return [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if line.startswith("|")]

    return run


@pytest.mark.parametrize(("section", "rows"), [("shapes", 8), ("scaling", 9), ("portable", 8), ("steps", 10)])
def test_a_section_prints_a_whole_table(benchmark, section, rows):
    head, _, *body = benchmark(section)
    assert [len(row) for row in body] == [len(head)] * rows


@pytest.mark.filterwarnings("ignore:::mapie")
def test_an_installed_peer_is_measured(benchmark):
    assert " MAPIE naive " in [against for _, against, *_ in benchmark("peers")]


def test_answers_that_disagree_are_not_timed(benchmark, monkeypatch):
    monkeypatch.setattr("setvalued_torch.TopK.forward", lambda _, logits: logits > 0)
    with pytest.raises(RuntimeError, match=r"top-k on serving.*answers differ"):
        benchmark("shapes")


def test_a_stream_is_measured(benchmark):
    streaming = import_module("benchmarks.streaming")
    for name in streaming.CALIBRATIONS:
        seconds, of_a_tenth, _ = streaming._measure(name, 2000, 1000, torch.device("cpu"), torch.get_num_threads())
        assert min(seconds, of_a_tenth) > 0
