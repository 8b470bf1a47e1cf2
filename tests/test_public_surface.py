"""Programs written against a release keep working: its names, arguments and flags are all still there."""

import json
import pkgutil
from pathlib import Path

import pytest

from tests.public_surface import flags_by_command, parameters_of

RELEASED = json.loads((Path(__file__).parent / "frozen/public_surface_0.2.json").read_text())


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_still_works(name):
    released, today = RELEASED["signatures"][name], parameters_of(pkgutil.resolve_name(name))
    positional = [each for each in released if each["kind"] == "POSITIONAL_OR_KEYWORD"]
    assert today[: len(positional)] == positional
    assert [each for each in released if each not in today] == []
    added = [each for each in today if each not in released]
    assert [each for each in added if each["default"] is None and not each["kind"].startswith("VAR_")] == []


@pytest.mark.parametrize("name", RELEASED["members"])
def test_a_released_class_keeps_its_members_and_bases(name):
    cls, released = pkgutil.resolve_name(name), RELEASED["members"][name]
    assert set(released["names"]) <= {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
    assert set(released["bases"]) <= {base.__name__ for base in cls.__mro__}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_line_still_parses(command):
    released, today = RELEASED["flags"][command], flags_by_command()[command]
    for flag, before in released.items():
        assert set(before["choices"] or ()) <= set(today[flag]["choices"] or ()), flag
        assert today[flag] | {"choices": None} == before | {"choices": None}, flag
    assert [flag for flag, now in today.items() if now["required"] and flag not in released] == []
