"""Put the columns of scores in the order of a calibration's classes, or of a file of names, by name."""

from collections.abc import Sequence
from typing import NamedTuple

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.reading_options import StoredReading
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import listed, parse_number


class ClassList(NamedTuple):
    """Classes in order, and the file that has them so.

    Attributes:
        numbers: The number that heads each class's column, where a table is headed by the numbers from 0.
        scored: The class whose score was the one column of a calibration's scores.
        reading: What a calibration's fit decided of its score file.
    """

    classes: Classes
    source: object
    numbers: list[str] | None = None
    scored: str | None = None
    reading: StoredReading = StoredReading()


class ClassOrder(NamedTuple):
    """Class i of `classes` has the column `columns[i]`."""

    columns: list[int]
    classes: Classes

    @property
    def moves_columns(self) -> bool:
        return self.columns != list(range(len(self.columns)))


def order_classes(n_columns: int, own: ClassList, given: ClassList | None, fitted: ClassList | None) -> ClassOrder:
    """Match the columns' `own` names to those `given` by --class-names, and then to those of the calibration.

    If the given names match none of the columns' own, they rename the columns from left to right.
    """
    order, classes, is_renamed = list(range(n_columns)), own.classes, False
    if given:
        _check_given(given, n_columns, own)
        matched = given.classes.order_in(own.classes)
        if own.classes and not matched:
            _refuse_partial_match(given, own)
        order, is_renamed = matched or order, bool(own.classes) and not matched
        classes = Classes(*given.classes.spellings, *own.classes.taken(order).spellings)
    if fitted is None or not fitted.classes:
        if fitted and classes:
            _warn_of_unnamed_order(classes.spellings, order, fitted.source)
        return ClassOrder(order, classes)

    wanted = fitted.classes
    if not classes:
        if len(wanted) != n_columns:
            raise ValueError(
                f"{own.source} has {n_columns:,} classes, but the rule was fitted on {len(wanted):,}, which "
                f"{fitted.source} names; use the same classifier."
            )
        return ClassOrder(order, wanted)
    if (further := wanted.order_in(classes)) is None:
        if given is None or len(wanted) != n_columns:
            raise _mismatch(fitted, given or own)
        _refuse_partial_match(fitted, given)
        return ClassOrder(order, classes)
    if given and is_renamed and further != order and not wanted.order_in(given.classes):
        raise ValueError(
            f"{own.source} has its classes in another order than {fitted.source}, so the new names in {given.source} "
            "could follow either; leave out --class-names, or put the columns in the calibration's order."
        )
    spellings = classes.taken(further).spellings
    classes = Classes(*spellings, *wanted.spellings) if given else Classes(*wanted.spellings, *spellings)
    return ClassOrder([order[index] for index in further], classes)


def _check_given(given: ClassList, n_columns: int, own: ClassList) -> None:
    if len(given.classes) != n_columns:
        extra = own.classes.missing_from(given.classes)
        hint = f" It lacks {listed(extra)}; --score-columns can leave columns out." * (0 < len(extra) < n_columns)
        raise ValueError(
            f"{given.source} has {len(given.classes):,} class names for {n_columns:,} columns of scores; "
            f"give exactly one for each.{hint}"
        )


def _refuse_partial_match(wanted: ClassList, own: ClassList) -> None:
    names = wanted.classes.names
    for index, (name, place) in enumerate(zip(names, Classes(names).places_in(own.classes), strict=True)):
        if place not in (None, index) and parse_number(name) is None:
            raise ValueError(
                f"{name!r} is class {index} in {wanted.source} but class {place} in {own.source}, and not all the "
                f"names can be matched ({listed(wanted.classes.missing_from(own.classes))}); spell them alike, and "
                "each once."
            )


def _mismatch(wanted: ClassList, own: ClassList) -> ValueError:
    sides = (
        (ours.source, ours.classes.missing_from(theirs.classes)) for ours, theirs in ((wanted, own), (own, wanted))
    )
    differences = "; ".join(f"only {source} has {listed(names)}" for source, names in sides if names)
    remedy = "Use the same classifier, and leave other columns out with --score-columns"
    if len(own.classes) == len(wanted.classes):
        remedy = (
            "If they are only spelt differently, give --class-names FILE, with the calibration's name for each column"
        )
    return ValueError(
        f"the {len(own.classes):,} classes of {own.source} are not the {len(wanted.classes):,} of {wanted.source}: "
        f"{differences}. {remedy}."
    )


def _warn_of_unnamed_order(spellings: list[list[str]], order: list[int], calibration: object) -> None:
    names, numbers = spellings[0], index_strings(len(order))
    if order != sorted(order) or any(each != numbers and set(each) == set(numbers) for each in spellings):
        warn(
            f"{calibration} has no class names, so its classes were taken to be {listed(names)}, in that order. "
            "If it was fitted on another, list the classes in that one for --class-names.",
            InputWarning,
        )


def numbering_among(*spellings: Sequence[object]) -> list[str] | None:
    """The first of the lists that consists of the numbers from 0, in any order."""
    texts = (list(map(str, names)) for names in spellings)
    return next((names for names in texts if len(names) > 1 and set(names) == set(index_strings(len(names)))), None)


def matched_by_number(own: ClassList, fitted: ClassList) -> tuple[ClassList, ClassList]:
    """Add the numbers that head the columns as aliases, if the columns are in another order than at the fit.

    Headings 0, 1, 2 and so on may name classes, or may only count the columns, as pandas' default headings do.
    """
    if own.numbers is None:
        return own, fitted
    numbers, in_order = fitted.numbers, index_strings(len(own.numbers))
    if numbers is None and not fitted.classes:
        # ImageFolder sorts classes as 0, 1, 10, 2. The fit's unnamed columns may have been in that order too.
        is_sure = own.classes and own.classes.names == own.numbers != sorted(own.numbers)
        numbers = in_order if is_sure else None
    elif numbers is None and not own.classes and fitted.classes:
        names = fitted.classes.names
        if names != in_order and set(names) == set(in_order):
            warn(
                f"{own.source}: took the headings for positions, and the classes to be {listed(names)}, as in "
                f"{fitted.source}. To say which they are, list the class of each column in a file for --class-names.",
                InputWarning,
            )
    if numbers is None or numbers == own.numbers or len(numbers) != len(in_order):
        return own, fitted
    wanted = Classes(fitted.classes.names, numbers)
    return own._replace(classes=own.classes or Classes(own.numbers)), fitted._replace(classes=wanted)
