from pathlib import Path

import pytest

from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.reproduction.config import Experiment, read_config
from setvalued_torch.study.settings import StudySettings

FROZEN = Path(__file__).parents[1] / "frozen"
CONFIGS = Path(__file__).parents[2] / "configs"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return read_config(tmp_path / "mine.toml")


def test_version_1_is_still_read_with_paths_relative_to_the_file():
    assert read_config(FROZEN / "config_v1.toml") == Experiment(
        output=FROZEN / "out",
        data=FROZEN / "images",
        labels=FROZEN / "labels.csv",
        limit=200,
        allow_low_accuracy=True,
        network=NetworkSettings(
            "resnet18", str(FROZEN / "nets/best.pt"), FROZEN / "classes.txt", "cpu", "bfloat16", 16, 2
        ),
        study=StudySettings(seed=3, error=0.1, size=2, zoom=0.3, train_size=5000),
    )


def test_version_2_is_still_read():
    choices = {"ema": True, "checkpoint_key": "student", "transform_input": False, "upright": False}
    preprocessing = {"image_size": 128, "resize": 140, "squash": False, "interpolation": "bicubic"}
    colours = {"mean": (0.5,), "std": (0.25, 0.5, 1.0)}
    network = NetworkSettings("googlenet", str(FROZEN / "best.pt"), **choices, **preprocessing, **colours)
    expected = Experiment(Path("results/config_v2"), "plantclef2015", fit_head=True, train_limit=2000, network=network)
    assert read_config(FROZEN / "config_v2.toml") == expected


def test_a_shipped_config_goes_by_its_name_unless_a_file_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("imagenet").mkdir()
    assert read_config(Path("imagenet")) == read_config(CONFIGS / "imagenet.toml")
    Path("mnist").write_text("limit = 5")
    assert read_config(Path("mnist")).limit == 5
    with pytest.raises(FileNotFoundError, match="one of imagenet, mnist, plantclef2015"):
        read_config(Path("cifar"))


def test_the_shipped_configs_are_the_papers():
    imagenet, mnist, plants = (read_config(CONFIGS / f"{name}.toml") for name in ("imagenet", "mnist", "plantclef2015"))
    assert (imagenet.network.model, imagenet.network.weights) == ("resnet152", "IMAGENET1K_V1")
    assert (1000 / imagenet.study.train_size) ** 0.5 == pytest.approx(0.028, abs=5e-4)
    assert [config.study.zoom for config in (imagenet, mnist, plants)] == [0.2, 0.005, 0.2]
    assert (mnist.dataset, plants.dataset, mnist.output) == ("mnist", "plantclef2015", Path("results/mnist"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    assert read(tmp_path, 'data = "é"\r\n\r\nlimit = 5\r\n', encoding) == read(tmp_path, 'data = "é"\nlimit = 5')


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("limt = 5", "unknown key 'limt' at the top; did you mean 'limit' at the top"),
        ("[network]\nbatch-size = 5", r"did you mean 'batch_size' under \[network\]"),
        ("seed = 5", r"'seed' at the top; did you mean 'seed' under \[study\]"),
        ("[netwrok]", "did you mean 'network'"),
        ('network = "resnet50"', r"network must be a table, \[network\]"),
        ('limit = "5"', "limit must be a whole number, not '5'"),
        ("limit = true", "limit must be a whole number, not True"),
        ("limit = 0", "at least 1 image"),
        ("[study]\nerror = 5", "error must lie between 0 and 1"),
        ('[network]\nprecision = "half"', "one of float32, bfloat16, float16"),
        ('dataset = "cifar"', "one of folder, mnist, plantclef2015"),
        ('dataset = "mnist"\n[network]\nmodel = "resnet18"', "trains its own network"),
        ('dataset = "mnist"\nlabels = "a.csv"', "has its own labels"),
        ("fit_head = true", "only plantclef2015"),
        ("format_version = 3", "upgrade"),
        ('[network]\nmean = ["a"]', "mean must be a number, or a list of numbers"),
        ("train_limit = 5", "plantclef2015 fits a head on"),
        pytest.param("limit = " + "[" * 100_000 + "]" * 100_000, "past the limit of 100 levels", id="deep"),
        ('format_version = "1"', "format_version must be a whole number"),
        ('\n\ndata = "C:\\Users"', "line 3.*single quotes"),
        ("\nlimit: 5", "line 2"),
    ],
)
def test_a_mistake_is_explained(tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"mine\.toml.*{cause}"):
        read(tmp_path, text)
