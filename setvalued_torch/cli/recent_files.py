"""What `watch` remembers of recent files, so that neither a repeated file nor a log that has grown counts twice."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from setvalued_torch.files.score_file import ScoreFile

MOST_FILES = 100


def row_hashes(file: ScoreFile) -> np.ndarray:
    rows = zip(file.scores.contiguous().view(torch.uint8).numpy(), file.files or [""] * len(file.scores), strict=True)
    hashes = (hashlib.sha256(scores.tobytes() + ascii(name).encode()).digest()[:8] for scores, name in rows)
    return np.frombuffer(b"".join(hashes), "<u8")


def digest(hashes: np.ndarray) -> str:
    """Their number and their sum, which is the same in any order."""
    return f"{len(hashes)}:{hashes.sum():x}"


def _is_start(earlier: str, hashes: np.ndarray) -> bool:
    return digest(hashes[: _count(earlier)]) == earlier


def _count(earlier: str) -> int:
    return int(earlier.partition(":")[0])


@dataclass
class RecentFiles:
    entries: list[dict[str, Any]]
    """Each file's `name` and the digest of its `rows`. Under a status: the `digest` of what it gave that test, and
    the test's row at its `start`."""

    def add(self, entry: dict[str, Any]) -> None:
        self.entries[:] = [*self.entries, entry][-MOST_FILES:]

    def counted(self, status: str, hashes: np.ndarray) -> int:
        """How many of the first rows this test has had before."""
        digests = (each[status]["digest"] for each in self.entries if status in each)
        return max((_count(each) for each in digests if _is_start(each, hashes)), default=0)

    def refuse_relabelled(self, rows: np.ndarray, answers: np.ndarray, path: Path) -> None:
        """A digest cannot tell which of the labels are new, unless those come last."""
        for each in self.entries:
            if "broken" in each and _is_start(each["rows"], rows) and not _is_start(each["broken"]["digest"], answers):
                raise ValueError(
                    f"other labels for the rows of {path} were counted before, and none may count twice. Put only "
                    "the newly labelled rows in a file, with none of the others, and give --late-labels."
                )

    def name_at(self, status: str, row: int) -> str | None:
        return next(
            (each["name"] for each in self.entries[::-1] if status in each and each[status]["start"] <= row), None
        )
