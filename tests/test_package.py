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
import os
import sys
import setvalued_torch as sv
from setvalued_torch.cli import main
print(main.__file__)
os.environ["SETVALUED_KERNELS"] = "cpu"
sv.TopK(1)([[1.0, 0.0]])
del os.environ["SETVALUED_KERNELS"]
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
    assert "torch" in loaded  # the names are imported on first use, and `import *` has used them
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


def copy_of_source(copy):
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


def contents(folder):
    files = (path for path in folder.rglob("*.*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


def in_site(site, *command):
    return run(*command, cwd=site.parent, env=os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""})


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """For each way to install the package, the folder that it was installed in. The sources are gone by then."""
    found = {}
    for packaged in (as_wheel, as_git_url):
        folder = tmp_path_factory.mktemp(packaged.__name__)
        source, found[packaged] = copy_of_source(folder / "source"), folder / "site"
        options = ["--no-deps", "--no-build-isolation", "--no-compile", "--disable-pip-version-check"]
        run(sys.executable, "-m", "pip", "install", *options, "--target", found[packaged], packaged(source))
        shutil.rmtree(source)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_an_installed_copy_has_every_file_and_the_command(packaged, sites):
    site = sites[packaged]
    configs = {"configs" / path: content for path, content in contents(ROOT / "configs").items()}
    assert contents(site / "setvalued_torch") == contents(ROOT / "setvalued_torch") | configs
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "setvalued_torch"}
    assert "imagenet, mnist, plantclef2015" in in_site(site, site / "bin/setvalued", "reproduce", "--help")


@pytest.mark.slow
def test_an_installed_copy_runs_the_demo_and_the_experiments(sites):
    """One copy stands for both, since their files are the same."""
    site = sites[as_wheel]
    where, *_, refusal = (output := in_site(site, sys.executable, "-c", AS_INSTALLED)).splitlines()
    assert where.startswith(str(site))
    assert list(site.rglob("*.nbi")), "Numba cached no loop beside this copy"
    assert "AverageError(error=0.03)" in output
    assert "say where the images are" in refusal
