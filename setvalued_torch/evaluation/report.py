"""An evaluation in words and tables: as text for a terminal, and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from setvalued_torch.evaluation.groups import by_size, by_stratum, worst_first

if TYPE_CHECKING:
    from setvalued_torch.evaluation.evaluation import Evaluation

MOST_STRATA = 20
_NAME_WIDTH = 16

Table = list[Sequence[str]]
"""Rows of cells, the headings first."""


def as_text(result: "Evaluation") -> str:
    lines = [_headline(result), *(f"{name:<{_NAME_WIDTH}}{value}" for name, value in _figures(result))]
    for table in _tables(result):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for name, *numbers in table:
            cells = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=True))
            lines.append(name.ljust(max(_NAME_WIDTH, widths[0] + 2)) + "  ".join(cells))
    return "\n".join(lines)


def as_html(result: "Evaluation") -> str:
    figures = "".join(_html_row(row, "td", numbers="left") for row in _figures(result))
    tables = [f"<caption>{_headline(result)}</caption><tbody>{figures}</tbody>"]
    for headings, *rows in _tables(result):
        body = "".join(_html_row(row, "td") for row in rows)
        tables.append(f"<thead>{_html_row(headings, 'th')}</thead><tbody>{body}</tbody>")
    # The classes keep a notebook's MathJax from reading a name with two dollar signs as a formula.
    opening = (
        '<div class="tex2jax_ignore mathjax_ignore" style="display:flex;flex-wrap:wrap;align-items:start;gap:2em">'
    )
    return opening + "".join(f'<table style="margin:0">{table}</table>' for table in tables) + "</div>"


def _html_row(cells: Sequence[str], tag: str, numbers: str = "right") -> str:
    name, *rest = map(escape, cells)
    others = "".join(f'<{tag} style="text-align:{numbers};padding-left:1em">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'


def _headline(result: "Evaluation") -> str:
    return f"{result.count:,} rows, {int((result.class_count > 0).sum()):,} of {len(result.class_count):,} classes"


def _figures(result: "Evaluation") -> list[tuple[str, str]]:
    low, high = result.error_interval()
    worst = int(result.class_error.nan_to_num(-1).argmax())
    gap_from = "overall coverage" if result.target_error is None else f"{1 - result.target_error:g}"
    return [
        ("error", f"{result.error:.4f}  (95 % interval {low:.4f} to {high:.4f})"),
        ("coverage", f"{result.coverage:.4f}"),
        ("mean size", f"{result.mean_size:.4f}"),
        ("empty sets", f"{result.empty_share:.4f}"),
        ("F1", f"{result.f_beta():.4f}"),
        (
            "class coverage",
            f"worst {result.worst_class_coverage:.4f} (class {worst}), mean {result.mean_class_coverage:.4f}, "
            f"mean gap {result.coverage_gap:.4f} from {gap_from}",
        ),
    ]


def _tables(result: "Evaluation") -> list[Table]:
    sizes = [(band.name, f"{band.rows / result.count:.4f}", f"{1 - band.error:.4f}") for band in by_size(result)]
    tables: list[Table] = [[("size", "share", "coverage"), *sizes]]
    if strata := by_stratum(result):
        heading = "stratum"
        if len(strata) > MOST_STRATA:
            heading, strata = f"worst {MOST_STRATA} of {len(strata):,} strata", worst_first(strata)[:MOST_STRATA]
        rows = [(name, f"{count:,}", f"{error:.4f}", f"{size:.4f}") for name, count, error, size in strata]
        tables.append([(heading, "rows", "error", "mean size"), *rows])
    return tables
