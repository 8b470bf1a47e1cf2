"""Put the columns of scores in the order of a calibration's classes, or of a file of names, by name."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.files.cells import parse_number
from setvalued_torch.files.class_names import read_class_names
from setvalued_torch.files.names import ClassNames, find_classes, listed
from setvalued_torch.inputs.class_names import index_strings


class ClassList(NamedTuple):
    """Classes in order, and the file that has them so.

    Attributes:
        numbers: The number that heads each class's column, where a table is headed by the numbers from 0.
        scored: The class whose score was the one column of a calibration's scores.
    """

    classes: ClassNames | None
    source: object
    numbers: list[str] | None = None
    scored: str | None = None


class ClassOrder(NamedTuple):
    """Class i has the column `order[i]` and the name `names[i]`. Labels may use any list of names in `spellings`."""

    order: list[int]
    names: list[str] | None
    spellings: list[list[str]]

    @property
    def moves_columns(self) -> bool:
        return self.order != list(range(len(self.order)))


def fitted_classes(names: Sequence[str] | None, calibration: Path) -> ClassList:
    return ClassList(ClassNames(list(names)) if names else None, calibration)


def listed_classes(path: Path, n_classes: int | None) -> ClassList:
    return ClassList(read_class_names(path, n_classes), path)


def order_classes(n_columns: int, own: ClassList, given: ClassList | None, fitted: ClassList | None) -> ClassOrder:
    """Match the columns' `own` names to those `given` by --class-names, and then to those of the calibration.

    If the given names match none of the columns' own, they rename the columns from left to right.
    """
    order = list(range(n_columns))
    spellings = own.classes.spellings if own.classes else []
    is_renamed = False
    if given and given.classes:
        _check_given(given.classes, n_columns, own, given.source)
        matched = own.classes and _order_by_name(given.classes, own.classes)
        if own.classes and not matched:
            _refuse_partial_match(given.classes, own.classes, given.source, own.source)
        order, is_renamed = matched or order, bool(own.classes) and not matched
        spellings = given.classes.spellings + [[names[column] for column in order] for names in spellings]

    if fitted is None or not (fitted.classes or spellings):
        return ClassOrder(order, spellings[0] if spellings else None, spellings)
    if fitted.classes is None:
        _warn_of_unnamed_order(spellings, order, fitted.source)
        return ClassOrder(order, spellings[0], spellings)
    wanted = fitted.classes
    if len(wanted.names) != n_columns and not spellings:
        raise ValueError(
            f"{own.source} has {n_columns:,} classes, but the rule was fitted on {len(wanted.names):,}, which "
            f"{fitted.source} names; use the same classifier."
        )
    matches = (_order_by_name(wanted, ClassNames(names)) for names in spellings)
    found, further = next(((index, match) for index, match in enumerate(matches) if match), (0, None))
    if further is None and spellings:
        if given is None or len(wanted.names) != n_columns:
            raise _mismatch(wanted, ClassNames(spellings[0]), fitted.source, given.source if given else own.source)
        _refuse_partial_match(wanted, ClassNames(spellings[0]), fitted.source, given.source)
        return ClassOrder(order, spellings[0], spellings)
    if given and given.classes and is_renamed and found >= len(given.classes.spellings) and further != order:
        raise ValueError(
            f"{own.source} has its classes in another order than {fitted.source}, so the new names in {given.source} "
            "could follow either; leave out --class-names, or put the columns in the calibration's order."
        )
    further = further or order
    spellings = [[names[index] for index in further] for names in spellings]
    spellings.insert(len(spellings) if given else 0, wanted.names)
    return ClassOrder([order[index] for index in further], spellings[0], spellings)


def _order_by_name(wanted: ClassNames, own: ClassNames) -> list[int] | None:
    order = [column for column in find_classes(wanted, own) if column is not None]
    return order if len(set(order)) == len(wanted.names) == len(own.names) else None


def _check_given(given: ClassNames, n_columns: int, own: ClassList, source: object) -> None:
    if len(given.names) != n_columns:
        extra = _unmatched(own.classes, given) if own.classes else []
        hint = f" It lacks {listed(extra)}; --score-columns can leave columns out." * (0 < len(extra) < n_columns)
        raise ValueError(
            f"{source} has {len(given.names):,} class names for {n_columns:,} columns of scores; "
            f"give exactly one for each.{hint}"
        )


def _unmatched(ours: ClassNames, theirs: ClassNames) -> list[str]:
    return [name for name, place in zip(ours.names, find_classes(ours, theirs), strict=True) if place is None]


def _refuse_partial_match(wanted: ClassNames, own: ClassNames, wanted_source: object, own_source: object) -> None:
    for index, (name, place) in enumerate(zip(wanted.names, find_classes(ClassNames(wanted.names), own), strict=True)):
        if place not in (None, index) and parse_number(name) is None:
            others = listed(_unmatched(wanted, own))
            raise ValueError(
                f"{name!r} is class {index} in {wanted_source} but class {place} in {own_source}, and not all the "
                f"names can be matched ({others}); spell them alike, and each once."
            )


def _mismatch(wanted: ClassNames, own: ClassNames, wanted_source: object, own_source: object) -> ValueError:
    sides = ((wanted_source, _unmatched(wanted, own)), (own_source, _unmatched(own, wanted)))
    differences = "; ".join(f"only {source} has {listed(names)}" for source, names in sides if names)
    remedy = "Use the same classifier, and leave other columns out with --score-columns"
    if len(own.names) == len(wanted.names):
        remedy = (
            "If they are only spelt differently, give --class-names FILE, with the calibration's name for each column"
        )
    return ValueError(
        f"the {len(own.names):,} classes of {own_source} are not the {len(wanted.names):,} of {wanted_source}: "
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
    if numbers is None and fitted.classes is None:
        # ImageFolder sorts classes as 0, 1, 10, 2. The fit's unnamed columns may have been in that order too.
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
