"""Every example of the README and the docs runs, every link leads somewhere, and the pages build as a site."""

import doctest
import re
import shutil

import pytest
import torch

from scripts.build_site import FOLDERS, build, navigation
from tests.pages import PAGES, ROOT, name_of, run_examples

CODE = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


# These come from inside torch's exporter and Lightning.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*axis name")
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if "```python\n" in page.read_text()], ids=name_of)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    """An example prints the text that is shown below it, and a `print` that ends in a comment prints that comment."""
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for code, shown, printed in run_examples(page):
            comments = re.findall(r"print\(.*\)  # (.*)", code)
            assert [line for line in comments if line not in printed.splitlines()] == [], printed
            assert not shown or doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", CODE.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", CODE.sub("", target.read_text()), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    listed = [path for pages in navigation((ROOT / "README.md").read_text()).values() for _, path in pages]
    assert sorted(listed) == sorted(map(name_of, PAGES[1:]))


@pytest.mark.slow
def test_the_site_builds_with_every_page_and_a_search(tmp_path):
    assert build(ROOT, tmp_path) == 0
    assert len(list(tmp_path.glob("site/**/index.html"))) == len(PAGES)
    assert "docs/guide/deploy/" in (tmp_path / "site/search.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("link", ["nowhere.md", "reference.md#nowhere"])
def test_a_broken_link_fails_the_build(link, tmp_path, capfd):
    root = tmp_path / "root"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, root / name)
    for name in ("README.md", "zensical.toml"):
        shutil.copy(ROOT / name, root)
    with (root / "docs/limits.md").open("a") as page:
        page.write(f"\n[broken]({link})\n")
    assert build(root, tmp_path / "built") != 0
    assert "does not exist" in "".join(capfd.readouterr())
