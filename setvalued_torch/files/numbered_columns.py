"""Columns headed by the numbers from 0, which may name classes or only count the columns, as pandas does."""

from collections.abc import Sequence

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.class_order import ClassList
from setvalued_torch.files.column_flags import listed
from setvalued_torch.files.names import ClassNames
from setvalued_torch.files.text_tables import counting


def numbering_among(*spellings: Sequence[object]) -> list[str] | None:
    """The first of them that has the numbers from 0, in any order."""
    texts = (list(map(str, names)) for names in spellings)
    return next((names for names in texts if len(names) > 1 and set(names) == set(counting(len(names)))), None)


def matched_by_number(own: ClassList, fitted: ClassList) -> tuple[ClassList, ClassList]:
    """Both sides, with their numbers as further names if the columns stand in another order than at the fit."""
    if own.numbers is None:
        return own, fitted
    numbers, in_order = fitted.numbers, counting(len(own.numbers))
    if numbers is None and fitted.classes is None:
        # The order 0, 1, 10, 2 is ImageFolder's, which the unnamed columns of the fit may have had too.
        is_sure = own.classes and own.classes.names == own.numbers != sorted(own.numbers)
        numbers = in_order if is_sure else None
    elif numbers is None and own.classes is None and fitted.classes:
        names = fitted.classes.names
        if names != in_order and set(names) == set(in_order):
            warn(
                f"{own.source}: took the headings for positions, and the classes to be {listed(names)}, as in "
                f"{fitted.source}. To say which they are, list the class of each column in a file for --class-names.",
                InputWarning,
            )
    if numbers is None or numbers == own.numbers or len(numbers) != len(in_order):
        return own, fitted
    wanted = ClassNames(fitted.classes.names if fitted.classes else numbers, numbers)
    return own._replace(classes=own.classes or ClassNames(own.numbers)), fitted._replace(classes=wanted)
