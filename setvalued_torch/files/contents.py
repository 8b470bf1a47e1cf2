"""What a score file holds, once its parts are told apart and before they are checked."""

from dataclasses import dataclass, field

import numpy as np

from setvalued_torch.files.names import ClassNames


@dataclass
class Contents:
    """A table and a file of arrays both come to this.

    Attributes:
        scores: Floats of shape (rows, columns).
        classes: What the file calls the columns.
        column_numbers: The numbers in a table's headings, where they are those from 0 in any order.
        scored_class: The class of a lone column, where only its heading or the labels told.
        row_numbers: pandas' index, where it holds numbers.
        arrays: Whatever else has a meaning, by the name that it has in an .npz file.
        unused: The names of the columns or arrays that were left out.
        spare: Those of the unused columns that hold short words or whole numbers, by heading.
        are_columns_guessed: Whether the columns of scores were told from the others without --score-columns.
        notes: Which columns were taken for what, for the user to check.
    """

    kind: str
    scores: np.ndarray
    classes: ClassNames | None = None
    column_numbers: list[str] | None = None
    scored_class: str | None = None
    labels: list[str] | np.ndarray | None = None
    ids: list[str] | None = None
    row_numbers: list[str] | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    spare: dict[str, list[str]] = field(default_factory=dict)
    are_columns_guessed: bool = False
    notes: list[str] = field(default_factory=list)
