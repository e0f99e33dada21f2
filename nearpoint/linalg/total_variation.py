"""The exact prox of total variation along a line, in linear time.

See Johnson, "A dynamic programming algorithm for the fused lasso and L₀-segmentation". Here each entry has a
weight, and each link a price for rising and one for falling.
"""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.jit import kernel


@kernel
def along_line(values: Array, weights: Array, down: Array, up: Array) -> Array:
    """The least ½ Σ weights·(x − values)² + Σ max(down·d, up·d), for the differences d = x[1:] − x[:-1].

    down ≤ 0 ≤ up, and an infinite one forbids that direction. The best cost of the entries so far, as a function of
    the last, has a piecewise linear slope, whose knots stand in a queue that is open at both ends.
    """
    n = len(values)
    x, ceilings = np.empty(n), np.empty(n)
    knots, rises, lifts = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    first, last = n, n - 1
    left_rise = left_lift = right_rise = right_lift = origin = 0.0
    for i in range(n):
        if i == 0 or down[i - 1] == up[i - 1]:  # a new line, whose values are measured from its first
            first, last, origin = n, n - 1, values[i]
        weight, moment = weights[i], weights[i] * (values[i] - origin)
        left_rise, left_lift = left_rise + weight, left_lift - moment
        right_rise, right_lift = right_rise + weight, right_lift - moment
        low, high = (down[i], up[i]) if i < n - 1 else (0.0, 0.0)
        floor, ceiling = -np.inf, np.inf
        if low > -np.inf:
            while first <= last and left_rise * knots[first] + left_lift < low:
                left_rise, left_lift, first = left_rise + rises[first], left_lift + lifts[first], first + 1
            floor = (low - left_lift) / left_rise
        if high < np.inf:
            while first <= last and right_rise * knots[last] + right_lift > high:
                right_rise, right_lift, last = right_rise - rises[last], right_lift - lifts[last], last - 1
            ceiling = (high - right_lift) / right_rise
            last += 1
            knots[last], rises[last], lifts[last] = ceiling, -right_rise, high - right_lift
            right_rise, right_lift = 0.0, high
        if low > -np.inf:
            first -= 1
            knots[first], rises[first], lifts[first] = floor, left_rise, left_lift - low
            left_rise, left_lift = 0.0, low
        x[i], ceilings[i] = floor + origin, ceiling + origin
    for i in range(n - 2, -1, -1):
        x[i] = min(max(x[i + 1], x[i]), ceilings[i])
    return x
