"""Safeguarded Anderson acceleration of a fixed-point iteration whose residual never grows.

See Walker and Ni, "Anderson acceleration for fixed-point iterations". This is their type II.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import Array
from nearpoint.linalg.kkt import cholesky

MEMORY = 15
MOST_ENTRIES = 4e7  # of each of the two histories: 320 MB
LIFTS = (1e-10, 1e-6)  # past steps become nearly parallel
SLACK = 1.5  # an extrapolation may raise the squared residual by this factor over the best so far


class Anderson:
    """It is given each step, and the image that the step led to. An image may carry `extra` entries along."""

    def __init__(self, size: int, extra: int = 0) -> None:
        self.depth = int(max(min(MEMORY, MOST_ENTRIES // max(size + extra, 1)), 2))
        self.changes, self.images = np.empty((self.depth, size)), np.empty((self.depth, size + extra))
        self.gram = np.zeros((self.depth, self.depth))
        self.reset()

    def reset(self) -> None:
        self.count, self.best = 0, math.inf
        self.last: tuple[Array, Array] | None = None

    def refuses(self, step: Array) -> bool:
        """Whether the point with this step was extrapolated too far."""
        return self.count > 0 and not float(step @ step) <= SLACK * self.best

    def retreat(self) -> Array:
        """The last image, to go on from without the past steps."""
        assert self.last is not None
        self.count = 0
        return self.last[0]

    def advance(self, image: Array, step: Array) -> Array:
        """The next point to step from."""
        last, self.last = self.last, (image, step)
        self.best = min(float(step @ step), self.best if self.count else math.inf)
        if last is None:
            return image
        slot, self.count = self.count % self.depth, self.count + 1
        kept = min(self.count, self.depth)
        np.subtract(step, last[1], out=self.changes[slot])
        np.subtract(image, last[0], out=self.images[slot])
        self.gram[slot, :kept] = self.gram[:kept, slot] = self.changes[:kept] @ self.changes[slot]
        solve = cholesky(self.gram[:kept, :kept], LIFTS)
        return (
            self.retreat()
            if solve is None
            else image - solve(self.changes[:kept] @ step) @ self.images[:kept]
        )
