"""Searches along a step: back from the whole of it for any function, or to the minimum of a convex one."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from nearpoint.core.data import EPS

Found = TypeVar("Found")
TRIALS = 60  # halvings, after which a step is lost in rounding
FLAT = 0.05  # share of the first slope at which a point is as good as the minimum


class Retry(NamedTuple):
    """A refused trial that has shown which step to try next."""

    step: float


def shrinking(factor: float) -> Iterator[float]:
    """1, factor, factor², …"""
    return itertools.accumulate(itertools.repeat(factor), operator.mul, initial=1.0)


def backtrack(
    attempt: Callable[[float], Found | Retry | None], steps: Iterable[float], trials: int = TRIALS
) -> Found | None:
    """What `attempt` makes of the first step that it accepts. It refuses one by None or by a `Retry`."""
    pending = iter(steps)
    step = next(pending, None)
    for _ in range(trials):
        if step is None:
            break
        found = attempt(step)
        if found is not None and not isinstance(found, Retry):
            return found
        step = next(pending, None) if found is None else found.step
    return None


def line_search(derivative: Callable[[float], float], descent: float, trials: int = TRIALS) -> float:
    """A step in [0, 1] near the minimum of a convex function, from its increasing derivative alone.

    Function values would lose the digits that decide the last steps. The derivative is often flat and
    then steep, so the secant is drawn through the last two points past the minimum, where it is steep.
    Halving by `backtrack` in its place costs `augmented` 23% more Newton steps and 54% more derivatives,
    on ten random problems of least ℓ₁ norm under a bound on the misfit.
    """
    low, below, t = 0.0, descent, 1.0
    past: list[tuple[float, float]] = []
    for count in range(trials):
        value = derivative(t)
        if (t == 1.0 and value <= 0) or abs(value) <= FLAT * -descent:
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
