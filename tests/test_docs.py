"""Every Python example of the README and the docs runs, and every link leads somewhere."""

import doctest
import re
from pathlib import Path

import pytest
import torch

import setvalued_torch as sv
from setvalued_torch import metrics

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


# These come from inside torch's exporter and Lightning.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*axis name")
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A `print` that ends in a comment prints what the comment says."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for example in EXAMPLE.findall(page.read_text()):
            exec(compile(example, page.name, "exec"), namespace)
            printed = capsys.readouterr().out.splitlines()
            assert [line for line in re.findall(r"print\(.*\)  # (.*)", example) if line not in printed] == [], printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", EXAMPLE.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in sv.__all__ + metrics.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize(("module", "name"), [(each, name) for each in (sv, metrics) for name in each.__all__])
def test_examples_in_docstrings_run(module, name):
    """Doctest's own search passes over a class that names another module than its file."""
    public, runner = getattr(module, name), doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(public, name, module=False, globs={name: public}):
        runner.run(examples)
    assert runner.failures == 0
