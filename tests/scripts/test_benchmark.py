"""The benchmark runs and compares answers. No time is judged here."""

import gc
import sys
from importlib import import_module

import numpy as np
import pytest
import torch
from torchvision.models import _api

from setvalued_torch.images.preprocessing import Preprocessing
from tests.pictures import MODEL, colour_folders, colour_network
from tests.study.made_up import calibrated

pytestmark = pytest.mark.slow
on_one_core_too = pytest.mark.filterwarnings("ignore:This DataLoader will create")


@pytest.fixture(autouse=True)
def _scripts_on_the_path(monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "scripts")


@pytest.fixture
def benchmark(monkeypatch, capsys):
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
TABLE_LINES |= {"strain": 6, "masks": 5, "onnx": 7}


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")
@pytest.mark.parametrize(("section", "lines"), TABLE_LINES.items())
def test_a_section_prints_whole_tables(benchmark, section, lines):
    rows = benchmark(section)
    assert len(rows) == lines
    assert all(cell.strip() and "nan" not in cell for row in rows for cell in row[:3])


def test_a_start_is_measured(benchmark, monkeypatch):
    monkeypatch.setattr(import_module("benchmarks.start"), "JOBS", {"threshold": ("sv.Penalized(0.1)", 10)})
    assert [len(row) for row in benchmark("start")] == [5] * 3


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
    assert streaming._file_seconds(streaming.MEMORY_BUDGET + 2**23) > 0


@pytest.fixture
def run_pipeline(tmp_path, monkeypatch):
    pipeline = import_module("benchmarks.pipeline")
    head = {"fc.weight": colour_network().fc.weight[torch.arange(1000) % 3], "fc.bias": torch.linspace(0, 9, 1000)}
    monkeypatch.setattr(_api, "load_state_dict_from_url", lambda *_, **__: colour_network().state_dict() | head)
    return lambda: pipeline.run(colour_folders(tmp_path, 6), MODEL, torch.device("cpu"), limit=4)


@on_one_core_too
def test_both_tables_of_the_pipeline_are_filled(run_pipeline):
    lines = run_pipeline()
    assert "on 4 images" in lines[0]
    assert [line.split()[1] for line in lines if line.endswith("× |")] == ["plain", "plain", "`setvalued"]
    shares = [float(cell[:-2]) for line in lines for cell in line.split("|") if cell.endswith("% ")]
    assert len(shares) == 8
    assert all(0 <= share < 100 for share in shares)


@on_one_core_too
def test_pipelines_that_disagree_are_not_timed(run_pipeline, monkeypatch):
    monkeypatch.setattr(Preprocessing, "normalize", lambda _, pixels: pixels / 255)
    with pytest.raises(RuntimeError, match="logits differ"):
        run_pipeline()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a child may inherit its parent's peak")
def test_the_study_reports_the_time_in_sorts_and_the_childs_own_memory(monkeypatch):
    study = import_module("benchmarks.study")
    monkeypatch.setattr(study, "_sort_seconds", lambda _: 1e-6)
    # Drawing is most of a study's time, and the study's own tests check the pictures.
    no_drawing = "from matplotlib.figure import Figure; Figure.savefig = lambda _, file, **__: open(file, 'w').close()"
    measure = import_module("benchmarks.measure")
    monkeypatch.setattr(measure, "_COMMAND", no_drawing + measure._COMMAND)
    ballast = np.ones(1_500_000_000, dtype=np.uint8)
    seconds, sorts, gigabytes = map(float, study.run(*map(torch.from_numpy, calibrated(100)))[-1].split("|")[2:-1])
    assert sorts * 1e-6 == pytest.approx(seconds, abs=0.06)
    assert 0.05 < gigabytes < ballast.nbytes / 1e9
