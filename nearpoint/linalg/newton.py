"""The step that all Newton methods on a convex function share. Each brings its direction and its rule to stop."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

from nearpoint.linalg.line_search import line_search

Point = TypeVar("Point")


def damped_step(
    along: Callable[[float], tuple[Point, float]], descent: float
) -> tuple[float, Point, float] | None:
    """The length of the step, the point there and the slope that is left. None if no step descends.

    `along(t)` is the point at length t along the direction, and the slope there. `descent` is the slope at 0.
    """
    along = functools.lru_cache(maxsize=1)(along)  # the step is nearly always the last one tried
    t = line_search(lambda t: along(t)[1], descent) if descent < 0 else 0.0
    return (t, *along(t)) if t else None
