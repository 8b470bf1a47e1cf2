"""The pages of the manual, and a way to run their examples."""

import contextlib
import io
import re
import shlex
import warnings
from pathlib import Path

from setvalued_torch.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of code, and the block of text right below it, if there is one, which shows what it prints.
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
PROGRESS_BAR = re.compile(r"\r.*\n")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_examples(page):
    """Run them in order, and yield each one's code, what the page shows as its output, and what it printed.

    Shell commands run only in the guide, where each page makes its own files. Other pages have tests that supply them.
    """
    namespace = {"__name__": "example"}
    for language, code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
            elif page.parent.name == "guide":
                expected = warnings.catch_warnings(action="always" if "warning:" in shown else None)
                with contextlib.redirect_stderr(printed), expected:
                    run_commands(code, printed)
            else:
                continue
        yield code, shown, PROGRESS_BAR.sub("", printed.getvalue())


def run_commands(code, printed):
    """Each must succeed, unless a comment gives another exit status."""
    for line in code.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        status = int(stated[1]) if (stated := re.search(r"# exit status (\d)", line)) else 0
        assert (program, main(arguments)) == ("setvalued", status), printed.getvalue()
