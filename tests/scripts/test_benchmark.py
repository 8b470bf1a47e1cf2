"""The benchmark runs and compares answers. No time is judged here."""

import gc
import sys
from importlib import import_module

import pytest
import torch

pytestmark = pytest.mark.slow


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

    # The benchmark collects garbage before each measure of memory. That takes long with all of the suite's objects.
    gc.freeze()
    yield run
    gc.unfreeze()


TABLE_LINES = {"shapes": 8, "small": 10, "steps": 12, "variants": 12, "compiled": 7, "portable": 7, "scaling": 11}


@pytest.mark.filterwarnings("ignore:.*too few rows")
@pytest.mark.parametrize(("section", "lines"), TABLE_LINES.items())
def test_a_section_prints_whole_tables(benchmark, section, lines):
    rows = benchmark(section)
    assert len(rows) == lines
    assert all(cell.strip() and "nan" not in cell for row in rows for cell in row[:3])


def test_a_start_is_measured(benchmark, monkeypatch):
    monkeypatch.setattr(import_module("benchmarks.start"), "JOBS", {"threshold": ("Penalized(0.1)", 10)})
    assert [len(row) for row in benchmark("start")] == [3] * 3


@pytest.mark.filterwarnings("ignore:::mapie")
def test_an_installed_peer_is_measured(benchmark):
    assert " MAPIE naive " in [against for _, against, *_ in benchmark("peers")]


def test_answers_that_disagree_are_not_timed(benchmark, monkeypatch):
    monkeypatch.setattr("setvalued_torch.TopK.forward", lambda _, logits: logits > 0)
    with pytest.raises(RuntimeError, match=r"top-k on ImageNet.*answers differ"):
        benchmark("shapes")


def test_a_stream_is_measured(benchmark):
    streaming = import_module("benchmarks.streaming")
    for name in streaming.CALIBRATIONS:
        seconds, of_a_tenth, _ = streaming._measure(name, 2000, 1000, torch.device("cpu"), torch.get_num_threads())
        assert min(seconds, of_a_tenth) > 0
