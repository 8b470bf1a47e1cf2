import re
import shlex
from pathlib import Path

import pytest

from setvalued_torch.cli.main import main

PAGE = Path(__file__).parents[2] / "docs/score-files.md"


@pytest.mark.slow
def test_the_examples_print_what_the_page_shows(capsys):
    namespace, printed = {}, []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, namespace)
        elif language == "sh":
            statuses = {main(shlex.split(line)[1:]) for line in block.splitlines()}
            printed = capsys.readouterr().err.splitlines()
            assert statuses == {0}, printed
        else:
            assert block.splitlines() == printed
    assert printed
