"""torchmetrics' `.plot()`, for the metrics in `setvalued_torch.metrics`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torchmetrics import Metric

from setvalued_torch.checks.extras import require_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlottedMetric(Metric):
    plot_lower_bound: float | None = 0.0
    plot_upper_bound: float | None = 1.0

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: "Axes | None" = None) -> tuple[Any, Any]:
        """Draw `compute()`, one result, or a list of results over time. Return the figure and the axes."""
        require_extra("matplotlib", "A plot")
        return self._plot(val, ax)
