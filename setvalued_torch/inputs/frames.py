"""Tables whose columns name the classes, such as pandas' and Polars' DataFrames. No such library is imported."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import listed

Names = list[Any]
FEW_ROWS, ROWS_LOOKED_AT = 10, 10_000


class Table(NamedTuple):
    """A table of scores, with its `values` in the order of the fit."""

    values: np.ndarray
    names: Names
    """The table's columns, in its own order."""
    classes: Names
    """The class names of the fit, or the table's columns if the fit had no names to match them to."""
    order: list[int] | None
    """The column of each class of the fit. None if the table is taken as it stands."""
    rows: Any
    """The table's index, if it has one."""

    @property
    def is_reordered(self) -> bool:
        return self.order is not None and not is_numbering(self.order)

    def check_rows(self, **beside: Any) -> None:
        for name, values in beside.items():
            check_row_order(name, values, self.rows)


def table_of(scores: Any, fitted: Names | None, *, order_matters: bool = True) -> Table:
    names = column_names(scores)
    order, values = column_order(names, fitted), values_of(scores)
    if order_matters and order is None and fitted and is_numbering(fitted):
        _warn_of_numbers_out_of_order(names)
    classes = fitted if fitted and (order or not is_numbering(fitted)) else names
    return Table(values if order is None else values[..., order], names, classes, order, getattr(scores, "index", None))


def is_table(scores: object) -> bool:
    """A DataFrame, or one row of it."""
    return hasattr(scores, "to_numpy") and (hasattr(scores, "columns") or hasattr(scores, "index"))


def column_names(table: Any) -> Names:
    columns = table.columns if hasattr(table, "columns") else table.index
    plain = (name.item() if isinstance(name, np.generic) else name for name in columns)
    names = [name if isinstance(name, str | int | float) else str(name) for name in plain]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The scores have several columns named {repeated[0]!r}; give each class one column.")
    return names


def is_numbering(names: Names) -> bool:
    return names == list(range(len(names)))


def numbering(classes: int) -> Names | None:
    """The columns that stand for classes without names: 0, 1, 2 and so on. None if there are no classes."""
    return list(range(classes)) or None


def values_of(table: Any) -> np.ndarray:
    values = table.to_numpy()
    if values.dtype == object:  # nullable columns, or text
        for position, name in enumerate(column_names(table)):
            try:
                values[..., position].astype(np.float64)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The column {name!r} holds text or missing values; pass a table of the scores alone."
                ) from None
        values = values.astype(np.float64)
    return values


def in_own_order(values: Any, order: list[int] | None) -> Any:
    """Columns, or a list of names, in the order of the fit, put back in that of the user's table."""
    if not order:
        return values
    places = sorted(range(len(order)), key=order.__getitem__)
    return [values[place] for place in places] if isinstance(values, list) else values[..., places]


def warn_of_whole_columns(values: np.ndarray, names: Names) -> None:
    """Warn of a column of whole numbers among logits. It may hold labels or ids, and no sum to 1 would show that."""
    first = np.atleast_2d(values)[:ROWS_LOOKED_AT]
    if len(first) >= FEW_ROWS and first.dtype.kind == "f":
        is_whole = (first == first.round()).all(0)
        if not is_whole.all() and (varying := np.flatnonzero(is_whole & (first != first[0]).any(0))).size:
            name = names[varying[0]]
            warn(
                f"The column {name!r} holds whole numbers, unlike the others. If it is not a class, drop it.",
                InputWarning,
            )


def column_order(names: Names, fitted: Names | None) -> list[int] | None:
    """Where each of the `fitted` classes is among `names`. None if the table is to be taken as it stands."""
    if fitted is None or names == fitted:
        return None
    wanted, own = Classes(fitted), Classes(names)
    if is_numbering(fitted):
        # Columns sorted as text ("0", "1", "10", "2") go by position: the array of the fit may have had that order.
        is_sorted_text = all(isinstance(name, str) for name in names) and names == sorted(names)
        return wanted.order_in(own) if own.are_numbers and not is_sorted_text else None
    order = wanted.order_in(Classes.headed(names))
    if order or is_numbering(names):
        return order
    if order := Classes.headed(fitted).order_in(own):
        return order
    missing, extra = wanted.missing_from(own), own.missing_from(wanted)
    cause = f"lack the column {missing[0]!r}" if missing else f"have the column {extra[0]!r}, which is not a class"
    raise ValueError(
        f"The scores {cause}; the classes are {listed(fitted)}. Select those columns, or pass .to_numpy() to go by "
        "position."
    )


def _warn_of_numbers_out_of_order(names: Names) -> None:
    order = Classes(range(len(names))).order_in(Classes.headed(names))
    if order and not is_numbering(order):
        warn(
            f"The columns {listed(names)} are numbered out of order, and are taken by position, since the fit had "
            "no names. If they are class numbers, sort them by number; if the fit had this order, pass .to_numpy().",
            InputWarning,
        )


def check_row_order(name: str, values: Any, of_scores: Any) -> None:
    """Raise or warn if `values` and the scores have the same index in different orders.

    Scores with the index 0, 1, 2 and so on were probably made from an array, so their index is not compared.
    """
    own: Any = getattr(values, "index", None)
    if not (hasattr(own, "equals") and hasattr(of_scores, "equals")) or own.equals(of_scores):
        return
    own, of_scores = list(own), list(of_scores)
    if set(own) != set(of_scores) or is_numbering(of_scores):
        return
    text = (
        f"The {name} and the scores have one index, but in another order. Pass {name}.loc[scores.index] to match "
        f"them by it, or {name}.to_numpy() to go by position."
    )
    if not is_numbering(own):
        raise ValueError(text)
    warn(f"{text} They are now taken by position.", InputWarning)
