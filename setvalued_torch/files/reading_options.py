"""What a user may say about how to read a score file. Imports nothing heavy, so that --help stays instant."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

KINDS = ("logits", "probabilities")
NUMERIC_LABELS = {
    "names": "names of classes",
    "columns": "positions among the file's columns of scores, from 0",
    "list": "positions in the list of class names, from 0",
}


@dataclass(frozen=True)
class StoredReading:
    """What a fit decided of its score file. The calibration keeps it, so that later files are read in the same way.

    Attributes:
        kind: "logits" or "probabilities".
        headings: Those of the scores, in the order of the classes; or the name of their array.
        left_out: The other headings that have the pattern of those, and yet were no classes.
        roles: The headings or arrays of the "labels", "ids", "strata", "groups" and "weights".
        numeric_labels: Which of `NUMERIC_LABELS` the labels were. Several, if they all gave the same classes.
    """

    kind: str | None = None
    headings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    numeric_labels: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ReadingOptions:
    """Whatever is left out is taken from the score file itself.

    Attributes:
        kind: "logits" or "probabilities".
        labels: A file of labels, which take the place of the score file's own.
        class_names: A file that names the classes.
        label_column: The column or array that holds the labels: in `labels` if that is given.
        id_column: The column or array that names each row.
        stratum_column, group_column: The columns or arrays that hold each row's stratum, and its group.
        score_columns: The columns or the array of scores: names, patterns or ranges, between commas.
        numeric_labels: What labels that are numbers stand for: one of `NUMERIC_LABELS`.
        class_counts: A file of the training examples in each class, in the place of the score file's own counts.
        ignore_index: Another number than -100 that leaves a row out, where it is no class.
        report: Called, once the file is read, with a line that says what was read.
        reports_all: Whether to report also on a file of arrays that left nothing to decide.
        multilabel: Whether each score has a sigmoid of its own, and a row any number of true labels.
        weight_column: The column or array that holds each row's weight.
    """

    kind: str | None = None
    labels: Path | None = None
    class_names: Path | None = None
    label_column: str | None = None
    id_column: str | None = None
    stratum_column: str | None = None
    group_column: str | None = None
    score_columns: str | None = None
    numeric_labels: str | None = None
    class_counts: Path | None = None
    ignore_index: int | None = None
    report: Callable[[str], None] | None = None
    reports_all: bool = False
    multilabel: bool = False
    weight_column: str | None = None

    @property
    def paths(self) -> list[Path]:
        """The files that are read beside the score file."""
        return [path for path in (self.labels, self.class_names, self.class_counts) if path is not None]

    @property
    def row_columns(self) -> list[tuple[str, str, str | None]]:
        """What a column may say of each row, the flag that chooses that column, and the choice."""
        return [
            ("ids", "--id-column", self.id_column),
            ("strata", "--stratum-column", self.stratum_column),
            ("groups", "--group-column", self.group_column),
            ("weights", "--weight-column", self.weight_column),
        ]
