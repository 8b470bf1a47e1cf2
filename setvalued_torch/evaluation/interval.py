"""How far an error measured on a few rows may lie from the true one."""

import math
from statistics import NormalDist


def wilson_interval(error: float, rows: int, confidence: float = 0.95) -> tuple[float, float]:
    """Wilson's interval, which takes the rows to be independent."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = rows * error + z * z / 2
    reach = z * math.sqrt(rows * error * (1 - error) + z * z / 4)
    low, high = (centre - reach) / (rows + z * z), (centre + reach) / (rows + z * z)
    return max(0.0, min(low, error)), min(1.0, max(high, error))
