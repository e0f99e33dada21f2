"""The line search."""

from __future__ import annotations

import math
from collections.abc import Callable

from nearpoint.data import EPS


def line_search(derivative: Callable[[float], float], descent: float, trials: int = 60) -> float:
    """A step in [0, 1] near the minimum of a convex function, from its increasing derivative alone.

    Function values would lose the digits that decide the last steps. The derivative is often flat and
    then steep, so the secant is drawn through the last two points past the minimum, where it is steep.
    """
    low, below, t = 0.0, descent, 1.0
    past: list[tuple[float, float]] = []
    for count in range(trials):
        value = derivative(t)
        if (t == 1.0 and value <= 0) or abs(value) <= 0.05 * -descent:
            return t
        if value < 0:
            low, below = t, value
        else:
            past.append((t, value))
        high, above = past[-1]
        if high - low <= 4 * EPS * high:  # the minimum is at a kink: step onto its far side
            return high if math.isfinite(above) else low
        t = low + (high - low) * (below / (below - above) if count == 0 else 0.5)
        if len(past) > 1 and not value < 0 and past[-2][1] > above:
            t = high - above * (past[-2][0] - high) / (past[-2][1] - above)
        if not low < t < high:
            t = low + (high - low) * (0.5 if low else 0.1)
    return low
