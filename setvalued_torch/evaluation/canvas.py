"""What all figures share: the style, the colours, and plain ticks and legends."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from setvalued_torch.errors import printable

STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # TrueType fonts keep the text searchable, as publishers ask.
    "savefig.dpi": 130,
    "text.usetex": False,  # LaTeX would read users' names as commands.
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555"
MOST_NAMED = 30
"""The most bars that each get a name on the axis."""
_LONGEST_NAME = 32
_MOST_LETTERS_IN_A_ROW = 60


def in_pyplot(draw: Callable[[Figure], None]) -> Figure:
    """Draw into a new pyplot figure, which notebooks and `plt.show()` display."""
    from matplotlib import pyplot  # Imported here, since it loads a window system that the study does not need.

    # A notebook changes matplotlib's settings at its first figure. Leaving the style context would undo that.
    figure = pyplot.figure(layout="constrained")
    with matplotlib.style.context(STYLE):
        draw(figure)
    return figure


def plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10 rather than in powers of ten."""
    low, high = axis.get_view_interval()
    if high < 10 * low:
        axis.set_major_locator(round_ticks())
    else:
        axis.set_major_locator(LogLocator(subs=(1,) if high > 400 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_locator(NullLocator())


def round_ticks() -> MaxNLocator:
    return MaxNLocator(5, steps=[1, 2, 5, 10])


def shortened(name: object) -> str:
    line = printable(name)
    half = _LONGEST_NAME // 2  # Cut out the middle, since long names tend to differ at one end.
    return line if len(line) <= _LONGEST_NAME else f"{line[:half]}…{line[1 - half :]}"


def name_bars(axes: Axes, names: Sequence[str]) -> None:
    names = [shortened(name) for name in names]
    axes.set_xticks(range(len(names)), names, parse_math=False, usetex=False, fontsize=9 if len(names) <= 20 else 7)
    if len(names) * (1 + max(map(len, names), default=0)) > _MOST_LETTERS_IN_A_ROW:
        for label in axes.get_xticklabels():
            label.set(rotation=50, horizontalalignment="right", rotation_mode="anchor")
    axes.xaxis.grid(visible=False)


def literal_legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """A legend below the figure, with its labels shown exactly as they were typed."""
    set_literal_labels(
        figure.legend(handles, [""] * len(labels), loc="outside lower center", ncols=3, fontsize=9), labels
    )


def set_literal_labels(legend: Legend, labels: Sequence[str]) -> None:
    """Label a legend so that "$" starts no formula, and "_" hides no entry."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
