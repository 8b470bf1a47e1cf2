"""The commands of docs/reproduction.md run as written, and give the figures that it states."""

import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torchvision import datasets, models

from setvalued_torch.cli.main import main
from tests.pictures import TRANSFORM, colour_folders, picture, read_arrays, save_picture, seeded_model
from tests.plants import plant_folders
from tests.study.runs import at_most_splits, unrendered

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")
# A new command on the page fails here until it has a test.
MNIST, IMAGENET, LOCAL_WEIGHTS, RESNET50, PLANTCLEF = map(shlex.split, re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))

pytestmark = pytest.mark.slow
# The study rightly warns about random weights and twenty images.
tiny_study = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    with unrendered(), at_most_splits(2):
        yield


def saved_resnet152(folder):
    """A seeded network, and the file of its weights."""
    network = seeded_model("resnet152")
    torch.optim.swa_utils.update_bn([torch.stack([TRANSFORM(picture(colour)) for colour in ("red", "blue")])], network)
    torch.save(network.state_dict(), folder / "seeded.pth")
    return network, folder / "seeded.pth"


@pytest.fixture(scope="module")
def resnet152(tmp_path_factory):
    network, checkpoint = saved_resnet152(tmp_path_factory.mktemp("weights"))
    yield network, checkpoint
    checkpoint.unlink()  # pytest would keep its 240 MB


@pytest.fixture
def downloads(monkeypatch):
    """Call it with a checkpoint, which every download then gives. It returns the list of the addresses asked for."""

    def serve(checkpoint):
        urls = []

        def download(url, path, *_, **__):
            urls.append(url)
            Path(path).hardlink_to(checkpoint)

        monkeypatch.setattr(torch.hub, "download_url_to_file", download)
        return urls

    yield serve
    shutil.rmtree("torch", ignore_errors=True)


@pytest.fixture
def photos(monkeypatch):
    monkeypatch.delattr(torch.hub, "download_url_to_file")  # A local checkpoint must need no download.
    torch.save(seeded_model("resnet18", num_classes=3).state_dict(), "best.pt")
    return colour_folders(Path("photos"), 21)


def run(command):
    assert (command[0], main(command[1:])) == ("setvalued", 0)


def summary_in(folder):
    assert "<table" in Path(folder, "report.html").read_text(encoding="utf-8")
    assert {path.name[0] for path in Path(folder).glob("*.png")} >= set("123456")
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


@tiny_study
@pytest.mark.parametrize("command", [IMAGENET, LOCAL_WEIGHTS], ids=["downloaded", "local checkpoint"])
def test_resnet152_runs_from_a_validation_folder_to_the_report(resnet152, downloads, command):
    network, checkpoint = resnet152
    urls = downloads(checkpoint)
    names = [f"ILSVRC2012_val_{number:08d}.JPEG" for number in range(1, 21)]
    for index, name in enumerate(names):
        save_picture(Path("imagenet/val", name), seed=index)
    Path("imagenet/val.txt").write_text("".join(f"{name} {50 * index}\n" for index, name in enumerate(names)))
    weights = models.ResNet152_Weights.IMAGENET1K_V1
    if command is LOCAL_WEIGHTS:
        Path(Path(weights.url).name).hardlink_to(checkpoint)

    run(command)
    Path(Path(weights.url).name).unlink(missing_ok=True)
    assert urls == ([] if command is LOCAL_WEIGHTS else [weights.url])
    summary, arrays = summary_in("results/imagenet"), read_arrays("results/imagenet/logits.npz")
    assert (summary["provenance"]["model"], summary["provenance"]["dataset"]) == ("resnet152", "ImageNet")
    assert arrays["labels"].tolist() == list(range(0, 1000, 50))
    with torch.no_grad():
        last = network(weights.transforms()(datasets.folder.pil_loader(Path("imagenet/val", names[-1])))[None])
    np.testing.assert_allclose(arrays["logits"][-1:], last, atol=1e-2)


def test_resnet50_gives_its_known_accuracy_through_the_script(data_dir, monkeypatch, capsys):
    Path("imagenet").symlink_to(data_dir.resolve() / "imagenet")
    monkeypatch.setattr(sys, "argv", RESNET50[1:])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(RESNET50[1], run_name="__main__")
    assert "500 images, top-1 79.200%, top-5 95.800%" in capsys.readouterr().out
    measured = summary_in("results/resnet50")["classifier"]
    assert f"{100 * measured['top1']:.1f} % top-1 and {100 * measured['top5']:.1f} % top-5" in PAGE

    ours, independent = (
        read_arrays("results/resnet50/logits.npz"),
        read_arrays(data_dir / "scores/imagenet_resnet50.npz"),
    )
    np.testing.assert_array_equal(ours["labels"], independent["labels"][:500])
    np.testing.assert_allclose(ours["logits"], independent["logits"][:500], atol=1e-3)


def test_mnist_runs_in_full(data_dir, monkeypatch):
    def download(root, download):
        (root / "MNIST").mkdir(parents=True)
        (root / "MNIST/raw").symlink_to(data_dir.resolve() / "mnist")

    monkeypatch.setattr(datasets, "MNIST", download)
    run(MNIST)
    summary = summary_in("results/mnist")
    assert (summary["provenance"]["train_size"], summary["provenance"]["images"]) == (60_000, 10_000)
    assert summary["classifier"]["top1"] == pytest.approx(0.994, abs=0.002)
    assert Path("results/mnist/data/MNIST").is_dir()
    assert Path("results/mnist/network.npz").is_file()
    assert (summary["command"], summary["setup"]["error"]) == ("setvalued reproduce mnist", 0.002)


@tiny_study
def test_plantclef_runs_to_the_report(downloads, monkeypatch, tmp_path):
    # The backbone's depth makes no difference to a new head, so this ResNet-152 has one block in each stage.
    resnet = models.ResNet
    monkeypatch.setattr(models.resnet, "ResNet", lambda block, _, **options: resnet(block, [1] * 4, **options))
    downloads(saved_resnet152(tmp_path)[1])
    plant_folders(Path("plantclef"), train=6, test=20)
    run(PLANTCLEF)
    provenance = summary_in("results/plantclef2015")["provenance"]
    assert provenance["weights"] == "IMAGENET1K_V1, with a new linear head"
    assert (provenance["train_size"], provenance["images"]) == (6, 20)


@tiny_study
def test_the_example_config_runs(photos):
    Path("mine.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1], encoding="utf-8")
    run(["setvalued", "reproduce", "mine.toml"])
    assert summary_in("results/photos")["setup"]["offset"] == pytest.approx((3 / 5000) ** 0.5)
    assert json.loads(read_arrays("results/photos/logits.npz")["provenance"].item())["weights"] == "best.pt"
