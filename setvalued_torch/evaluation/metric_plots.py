"""torchmetrics' `.plot()`, for the metrics in `setvalued_torch.metrics`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric

from setvalued_torch.errors import require_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlottedMetric(Metric):
    plot_lower_bound: float | None = 0.0
    plot_upper_bound: float | None = 1.0

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: "Axes | None" = None) -> tuple[Any, Any]:
        """Draw `compute()`, one result, or a list of results over time. Return the figure and the axes."""
        require_extra("matplotlib", "A plot")
        return self._plot(val, ax)


def plot_by_group(
    metric: Metric, results: Tensor | Sequence[Tensor], axes: "Axes | None", kind: str, names: Sequence[str]
) -> tuple[Any, Any]:
    """Draw a value for each class or stratum. torchmetrics would add a legend so long that it hides the values."""
    require_extra("matplotlib", "A plot")
    from setvalued_torch.evaluation import canvas, drawing

    values = (results if isinstance(results, Tensor) else torch.stack(list(results))).detach().cpu().double().numpy()
    if values.ndim not in (1, 2) or values.shape[-1] != len(names):
        raise ValueError(f"The values have shape {values.shape}; give a result of compute(), or a list of them.")

    def draw(axes: "Axes") -> None:
        if values.ndim == 1:
            drawing.draw_bars(axes, values, names, kind, bool(metric.higher_is_better))
        else:
            drawing.draw_over_steps(axes, values, names, kind)
        axes.set_ylabel(type(metric).__name__)

    if axes is not None:
        draw(axes)
        return None, axes  # as torchmetrics does
    figure = canvas.in_pyplot(lambda figure: draw(figure.subplots()))
    return figure, figure.axes[0]
