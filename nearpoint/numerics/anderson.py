"""Safeguarded Anderson acceleration of a fixed-point iteration whose residual never grows.

See Walker and Ni, "Anderson acceleration for fixed-point iterations". This is their type II.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.data import Array
from nearpoint.numerics.factorisation import solve_definite

MEMORY = 15
MOST_ENTRIES = 4e7  # of each of the two histories: 320 MB
LIFTS = (1e-10, 1e-6)  # past steps become nearly parallel
SLACK = 1.5  # an extrapolation may raise the squared residual by this factor over the best so far


class Anderson:
    """`advance` takes a point and its plain step, and gives the next point to try."""

    def __init__(self, size: int) -> None:
        self.depth = int(max(min(MEMORY, MOST_ENTRIES // max(size, 1)), 2))
        self.changes, self.images = np.empty((self.depth, size)), np.empty((self.depth, size))
        self.gram = np.zeros((self.depth, self.depth))
        self.reset()

    def reset(self) -> None:
        self.count, self.best = 0, math.inf
        self.last: tuple[Array, Array] | None = None

    def refuses(self, step: Array) -> bool:
        """Whether the point with this step was extrapolated too far. `advance` then goes back."""
        return self.count > 0 and not float(step @ step) <= SLACK * self.best

    def advance(self, point: Array, step: Array) -> Array:
        if self.refuses(step):
            assert self.last is not None
            image, self.count = self.last[0], 0
            return image
        image, last = point + step, self.last
        self.last, self.best = (
            (image, step),
            min(float(step @ step), self.best) if self.count else float(step @ step),
        )
        if last is None:
            return image
        slot, self.count = self.count % self.depth, self.count + 1
        kept = min(self.count, self.depth)
        np.subtract(step, last[1], out=self.changes[slot])
        np.subtract(image, last[0], out=self.images[slot])
        self.gram[slot, :kept] = self.gram[:kept, slot] = self.changes[:kept] @ self.changes[slot]
        weights = solve_definite(self.gram[:kept, :kept], self.changes[:kept] @ step, LIFTS)
        if weights is None:
            self.count = 0
            return image
        return image - weights @ self.images[:kept]
