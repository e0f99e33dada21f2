"""Nesterov's momentum, with the adaptive restart of O'Donoghue and Candès.

A method steps from `ahead(now, before, momentum.weight)`, and then calls `momentum.advance`, with a
restart if the step's `turn` is positive or the value that it lowers has risen.
"""

from __future__ import annotations

import math

from nearpoint.core.data import Array

CURB = 0.7  # of the age at which momentum lost ground; it is not allowed to grow past that again


class Momentum:
    """`age` counts the steps since the last restart. `theta` solves (1 − θ)/θ² = 1/θ₋², from θ = 1."""

    def __init__(self) -> None:
        self.ceiling = math.inf
        self.restart()

    def restart(self) -> None:
        self.age, self.theta = 0, 1.0

    def advance(self, restart: bool = False) -> None:
        """Count a step."""
        self.age += 1
        self.theta *= (math.sqrt(self.theta**2 + 4) - self.theta) / 2
        if restart:
            self.restart()

    def curb(self, least: float) -> None:
        """Restart, with less momentum from now on: for a method that cannot take a bad step back."""
        self.ceiling = max(CURB * min(self.age, self.ceiling), least)
        self.restart()

    @property
    def weight(self) -> float:
        """The share of the last step to go on by. It is 0 for two steps after a restart."""
        age = min(self.age, self.ceiling)
        return max(age - 1, 0) / (age + 2)


def ahead(now: Array, before: Array, weight: float) -> Array:
    """The point to step from. Without a weight it is `now` itself, and no copy."""
    if not weight:
        return now
    point = now - before
    point *= weight
    point += now
    return point


def turn(start: Array, new: Array, old: Array) -> float:
    """Positive if the step from `start` to `new` went against the whole move from `old`.

    This sees an overshoot that rounding hides from the value.
    """
    return float((start - new) @ (new - old))
