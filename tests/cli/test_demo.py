import re
import sys

import pytest

from setvalued_torch.cli.main import main

pytestmark = pytest.mark.slow


def test_the_demo_shows_every_rule_near_its_bound(capsys):
    assert main(["demo"]) == 0
    output, errors = capsys.readouterr()
    rows = re.findall(r"^(\w+\(.*?\)) .* (0\.\d{3}) +(\d\.\d\d) +(\d+)$", output, re.MULTILINE)
    reached = {rule: tuple(map(float, figures)) for rule, *figures in rows}
    assert (len(reached), errors) == (12, "")
    assert reached["AverageError(error=0.03)"][0] == pytest.approx(0.03, abs=0.025)
    assert reached["AverageSize(size=1.3, max_size=2)"][1:] == pytest.approx((1.3, 2), abs=0.1)
    assert output.count("p=0.") >= 8


def test_a_missing_extra_gives_one_line_with_the_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert main(["demo"]) == 1
    assert re.fullmatch(r'.*scikit-learn.*pip install "\.\[experiments\]"\n', capsys.readouterr().err)
