"""An evaluation's rows grouped by class, by stratum or by set size, as its report and its picture list them."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

if TYPE_CHECKING:
    from setvalued_torch.evaluation.evaluation import Evaluation


class Group(NamedTuple):
    """A group that has rows. Its name is one printable line."""

    name: str
    rows: int
    error: float
    mean_size: float


def by_class(result: "Evaluation", names: Iterable[object]) -> list[Group]:
    return _with_rows(names, result.class_count, result.class_error, result.class_size)


def by_stratum(result: "Evaluation") -> list[Group]:
    names, counts, errors, sizes = result.stratum_names, result.stratum_count, result.stratum_error, result.stratum_size
    if names is None or counts is None or errors is None or sizes is None:
        return []
    return _with_rows(names, counts, errors, sizes)


def by_size(result: "Evaluation", single_sizes: int = 2) -> list[Group]:
    """Each size up to `single_sizes`, then bands that double: 0, 1, 2, 3-4, 5-8 and so on."""
    counts = result.size_counts.tolist()
    hits = (result.coverage_by_size.nan_to_num() * result.size_counts).round().tolist()
    groups = []
    for band in _bands(len(counts) - 1, single_sizes):
        if rows := sum(counts[size] for size in band):
            name = str(band[0]) if len(band) == 1 else f"{band[0]}-{band[-1]}"
            misses, labels = rows - sum(hits[size] for size in band), sum(size * counts[size] for size in band)
            groups.append(Group(name, rows, misses / rows, labels / rows))
    return groups


def worst_first(groups: Iterable[Group]) -> list[Group]:
    return sorted(groups, key=lambda group: -group.error)


def one_line(name: object) -> str:
    """A user's name for something, with line breaks and a terminal's control codes spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(name))


def _bands(largest: int, single_sizes: int) -> Iterator[range]:
    first = 0
    while first <= largest:
        last = first if first <= single_sizes else min(2 * first - 2, largest)
        yield range(first, last + 1)
        first = last + 1


def _with_rows(names: Iterable[object], counts: Tensor, errors: Tensor, sizes: Tensor) -> list[Group]:
    columns = zip(names, counts.tolist(), errors.tolist(), sizes.tolist(), strict=True)
    return [Group(one_line(name), rows, error, size) for name, rows, error, size in columns if rows]
