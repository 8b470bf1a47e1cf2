"""Number a score file's strata for a fit, and match those of new rows to them by name."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from setvalued_torch.cli.messages import notice
from setvalued_torch.files.cells import index_strings, parse_whole_number
from setvalued_torch.files.names import NameIndex, listed
from setvalued_torch.files.score_file import ScoreFile


def stratum_names(file: ScoreFile) -> list[str]:
    """What the file calls each of its strata; nothing if it has none."""
    return [] if file.strata is None else file.stratum_names or index_strings(int(file.strata.max()) + 1)


def require_strata(file: ScoreFile, purpose: str, or_else: str = "") -> Tensor:
    if file.strata is None:
        raise ValueError(
            f"{purpose} needs each row's stratum, and {file.path} has none; add an array or a column named strata, "
            f"or name one with --stratum-column{or_else}."
        )
    return file.strata


def with_strata_for(file: ScoreFile, count: int | None) -> tuple[ScoreFile, int]:
    """The file as a fit takes it, and its number of strata. A `count` can make room for numbers that it lacks."""
    strata, names = require_strata(file, "--per-stratum"), stratum_names(file)
    numbers = [number for name in names if (number := parse_whole_number(name)) is not None]
    if count is not None and len(numbers) == len(names) and all(0 <= number < count for number in numbers):
        return replace(file, strata=torch.tensor(numbers)[strata], stratum_names=None), count
    if count not in (None, len(names)):
        raise ValueError(
            f"--per-stratum {count} does not suit the {len(names):,} strata of {file.path} ({listed(names)}); "
            "give --per-stratum with no number."
        )
    if file.stratum_names and any(0 <= number < len(names) for number in numbers):
        notice(f"in Python, this calibration takes the strata {listed(names)} as {listed(index_strings(len(names)))}.")
    return file, len(names)


def stratum_places(names: Sequence[str], known: Sequence[str], calibration: Path) -> Tensor:
    """Where each of the `names` is among the `known` ones. 7, 7.0 and 007 are one name, as they are in a file."""
    by_name, by_number = NameIndex(known), NameIndex(list(map(_as_number, known)))
    places = [by_name.find(name) or by_number.find(_as_number(name)) for name in names]
    if unknown := [name for name, found in zip(names, places, strict=True) if len(found) != 1]:
        raise ValueError(
            f"{calibration} has no threshold for the stratum {listed(unknown)}; it has them for {listed(known)}. "
            "Spell each as it is there, or fit again with rows of every stratum."
        )
    return torch.tensor([found[0] for found in places])


def _as_number(name: str) -> str:
    return name if (number := parse_whole_number(name)) is None else str(number)
