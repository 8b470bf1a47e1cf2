"""What a user may say about how to read a score file. Imports nothing heavy, so that --help stays instant."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ReadingOptions:
    """Whatever is left out is taken from the score file itself.

    Attributes:
        kind: "logits" or "probabilities".
        labels: A file of labels, which take the place of the score file's own.
        class_names: A file that names the classes.
        label_column: The column or array that holds the labels: in `labels` if that is given.
        id_column: The column or array that names each row.
        score_columns: The columns or the array of scores: names, patterns or ranges, between commas.
    """

    kind: str | None = None
    labels: Path | None = None
    class_names: Path | None = None
    label_column: str | None = None
    id_column: str | None = None
    score_columns: str | None = None

    @property
    def paths(self) -> list[Path]:
        """The files that are read beside the score file."""
        return [path for path in (self.labels, self.class_names) if path is not None]
