"""Run `setvalued study` without rendering its pictures, which is most of its time, and read what it wrote."""

import csv
import json
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

from setvalued_torch.cli.main import main
from setvalued_torch.study import splits


def unrendered(laid_out=False):
    """Figures are still built, but saved as empty files. With `laid_out`, their ticks and text are placed too."""

    def save(figure, path, **_):
        if laid_out and path.suffix == ".png":
            figure.draw_without_rendering()
        Path(path).write_bytes(b"")

    return mock.patch("matplotlib.figure.Figure.savefig", save)


def at_most_splits(count):
    """Each split of a small file takes as long as the first."""
    return mock.patch.object(splits, "MOST_SPLITS", count)


def study_of(scores, folder, flags="", most_splits=splits.MOST_SPLITS):
    """The entries of summary.json as attributes, and the `folder`."""
    with unrendered(), at_most_splits(most_splits):
        assert main(["study", str(scores), "-o", str(folder), *flags.split()]) == 0
    study = json.loads((folder / "summary.json").read_bytes(), object_hook=lambda entries: SimpleNamespace(**entries))
    study.folder = folder
    return study


def study_of_arrays(folder, flags="", most_splits=1, **arrays):
    np.savez(folder / "scores.npz", **arrays)
    return study_of(folder / "scores.npz", folder, flags, most_splits)


def figure_rows(study, name):
    """The CSV file of a figure, as named tuples."""
    with (study.folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        headings, *lines = csv.reader(file)
    row = namedtuple("Row", headings)
    return [row(*map(_number_or_text, line)) for line in lines]


def _number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def only(rows, /, **wanted):
    (row,) = (row for row in rows if all(getattr(row, name) == value for name, value in wanted.items()))
    return row


def halves(groups, seed=0):
    """The rows that the study fits on, and those that it measures on. Ungrouped rows are each a group."""
    names, taken = np.unique(groups), np.zeros(len(groups), bool)
    for name in names[np.random.default_rng(seed).permutation(len(names))]:
        members = groups == name
        if 2 * taken.sum() + members.sum() >= len(groups):
            break
        taken |= members
    return np.flatnonzero(taken), np.flatnonzero(~taken)
