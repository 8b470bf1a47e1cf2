"""Build the README and docs/ as a site with search. A broken link or anchor fails the build.

    python scripts/build_site.py [FOLDER]

The site is written to FOLDER/site. The pages are first copied to FOLDER/pages, laid out as in the repository, so that
the same links work in the files and on the site. The README is the home page, and its "Docs" tables are the navigation.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("docs", "configs", "scripts")
"""The pages, and the folders that they link to."""


def navigation(readme: str) -> dict[str, list[tuple[str, str]]]:
    """For each table under "Docs", its first heading, and the title and path of the page in each row."""
    tables = re.findall(r"(?:^\|.*\n)+", readme.partition("\n## Docs\n")[2], re.MULTILINE)
    return {table.split("|")[1].strip(): re.findall(r"^\| \[(.+?)\]\((.+?)\)", table, re.MULTILINE) for table in tables}


def settings(root: Path) -> str:
    sections = ['{ "Home" = "README.md" }']
    for heading, pages in navigation((root / "README.md").read_text(encoding="utf-8")).items():
        entries = ", ".join(f"{{ {json.dumps(title)} = {json.dumps(path)} }}" for title, path in pages)
        sections.append(f"{{ {json.dumps(heading)} = [{entries}] }}")
    text = (root / "zensical.toml").read_text(encoding="utf-8")
    return text.replace("[project]\n", f"[project]\nnav = [{', '.join(sections)}]\n", 1)


def build(root: Path, folder: Path) -> int:
    """Returns Zensical's exit status."""
    pages, config = folder / "pages", folder / "zensical.toml"
    shutil.rmtree(pages, ignore_errors=True)
    for name in FOLDERS:
        shutil.copytree(root / name, pages / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(root / "README.md", pages)
    config.write_text(settings(root), encoding="utf-8")
    return subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=folder).returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build/manual")
    folder = parser.parse_args().folder
    if status := build(ROOT, folder):
        sys.exit(status)
    print(f"To read it, run: python -m http.server --bind 127.0.0.1 --directory {folder / 'site'}")


if __name__ == "__main__":
    main()
