"""Lay out an evaluation's report: as text for a terminal, and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_NAME_WIDTH = 16

Table = list[Sequence[str]]
"""Rows of cells, the headings first."""


class Report(NamedTuple):
    headline: str
    figures: list[tuple[str, str]]
    tables: list[Table]

    def as_text(self) -> str:
        lines = [self.headline, *(f"{name:<{_NAME_WIDTH}}{value}" for name, value in self.figures)]
        for table in self.tables:
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            for name, *numbers in table:
                cells = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=True))
                lines.append(name.ljust(max(_NAME_WIDTH, widths[0] + 2)) + "  ".join(cells))
        return "\n".join(lines)

    def as_html(self) -> str:
        figures = "".join(_html_row(row, "td", numbers="left") for row in self.figures)
        tables = [f"<caption>{self.headline}</caption><tbody>{figures}</tbody>"]
        for headings, *rows in self.tables:
            body = "".join(_html_row(row, "td") for row in rows)
            tables.append(f"<thead>{_html_row(headings, 'th')}</thead><tbody>{body}</tbody>")
        # The CSS classes keep a notebook's MathJax from reading a name with two dollar signs as a formula.
        opening = (
            '<div class="tex2jax_ignore mathjax_ignore" style="display:flex;flex-wrap:wrap;align-items:start;gap:2em">'
        )
        return opening + "".join(f'<table style="margin:0">{table}</table>' for table in tables) + "</div>"


def _html_row(cells: Sequence[str], tag: str, numbers: str = "right") -> str:
    name, *rest = map(escape, cells)
    others = "".join(f'<{tag} style="text-align:{numbers};padding-left:1em">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'
