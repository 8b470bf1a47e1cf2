"""The package as it is imported and installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import setvalued_torch as sv

ROOT = Path(__file__).parents[1]
AS_INSTALLED = """
import sys
from setvalued_torch.cli import main
print(main.__file__)
main.main(["demo"])
sys.stderr = sys.stdout
main.main(["reproduce", "plantclef2015"])
"""


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


@pytest.mark.slow
def test_the_public_names_load_nothing_heavy():
    code = "import sys; from setvalued_torch import *; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code).split())
    assert "setvalued_torch.wrapper.classifier" in loaded
    assert not loaded & {
        "torchvision",
        "torchmetrics",
        "torch._dynamo",
        "scipy",
        "sklearn",
        "matplotlib",
        "timm",
        "PIL",
    }


def test_type_checkers_see_every_public_name():
    assert sorted(re.findall(r" as ([^\W_]\w*)$", Path(sv.__file__).read_text(), re.MULTILINE)) == sorted(sv.__all__)


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "setvalued_torch", copy / "setvalued_torch", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "configs", copy / "configs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", source)
    return next(source.glob("dist/*.whl"))


def as_git_url(source):
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *step, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_an_installed_copy_has_the_demo_and_the_experiments(packaged, source, tmp_path):
    files = {path.relative_to(source) for path in source.glob("setvalued_torch/**/*.*")}
    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, packaged(source))
    assert [file for file in files if not (site / file).exists()] == []
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "setvalued_torch"}
    for config in ROOT.glob("configs/*"):
        assert (site / "setvalued_torch/configs" / config.name).read_bytes() == config.read_bytes()

    shutil.rmtree(source)
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "imagenet, mnist, plantclef2015" in run(site / "bin/setvalued", "reproduce", "--help", **elsewhere)
    where, *_, refusal = (output := run(sys.executable, "-c", AS_INSTALLED, **elsewhere)).splitlines()
    assert where.startswith(str(site))
    assert "AverageError(error=0.03)" in output
    assert "say where the images are" in refusal
