"""Powers and roots."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nearpoint.cones import AffineArray, Builder
from nearpoint.data import EPS, Array
from nearpoint.functions.base import Entrywise

NEWTON_STEPS = 100  # a guard only: the steps are monotone, and converge quadratically


class Power(Entrywise, saved="power"):
    """uᵖ. Unless p is even and positive, it is convex only on u ≥ 0, which is then the prox's domain."""

    template, latex, data_count = "power({}, {})", "(#1)^{#2}", 1
    infimum, sign = 0.0, 1.0
    domain: str | None = "closed"

    def __init__(self, p: float) -> None:
        self.p, self.even = float(p), p > 0 and p % 2 == 0
        self.needs_sign = p == int(p) and not self.even
        self.is_loss, self.domain = self.even, None if self.even else "closed" if p > 0 else "open"
        self.monotone = "down" if p < 1 else "outward" if self.even else "up from 0"

    def value(self, u: Array) -> Array:
        return np.where((u >= 0) | (self.p == int(self.p)), self.sign * u**self.p, np.inf)

    def gradients(self, rows: Array) -> Array:
        return self.sign * self.p * rows ** (self.p - 1)

    def curvature(self, u: Array) -> Array:
        bend = self.sign * self.p * (self.p - 1) * np.abs(u) ** (self.p - 2)
        return bend if self.even else np.where(u > 0, bend, np.inf)

    def prox(self, rows: Array, steps: Array) -> Array:
        u, pull, order = rows[:, 0], steps * abs(self.p), self.p - 1
        if order > 0:  # z + pull·z^order = |u| is convex in log z, so Newton descends from above
            u = np.abs(u) if self.even else np.maximum(u, 0.0)
            z = np.fmin(u, (u / pull) ** (1 / order))
        else:  # z − pull·z^order = u is concave in z, so Newton climbs from below
            balance = pull ** (1 / (1 - order))
            z = np.where(u >= 0, np.maximum(u, balance), ((balance + np.abs(u)) / pull) ** (1 / order))
        for _ in range(NEWTON_STEPS):
            force = np.sign(order) * pull * z**order
            change = np.nan_to_num((u - z - force) / (z + order * force), posinf=0.0, neginf=0.0)
            z = z * (np.exp(change) if order > 0 else 1 + change)
            if not (np.abs(change) > 1e3 * EPS).any():
                break
        return (np.copysign(z, rows[:, 0]) if self.even else z)[:, None]

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        u, bounds = rows[:, 0], cones.variables(len(rows))
        if self.p < 0:
            cones.power(bounds, u, 1.0, 1 / (1 - self.p))
        elif self.p < 1:
            cones.power(u, 1.0, bounds, self.p)
        else:
            cones.power(bounds, 1.0, u, 1 / self.p)
            if not self.even:
                cones.nonnegative(u)
        return bounds

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return math.isfinite(data[0]) and not 0 <= data[0] <= 1

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.power(operand, data[0])


class NegatedRoot(Power, saved="negated_root"):
    """−uᵖ for 0 < p < 1."""

    template, latex, sign, infimum = "-power({}, {})", "-(#1)^{#2}", -1.0, -math.inf

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return 0 < data[0] < 1

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return -out.cp.power(operand, data[0])
