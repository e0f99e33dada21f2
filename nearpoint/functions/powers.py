"""Powers, roots and the quotient of a square."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import EPS, Array
from nearpoint.core.traits import Traits
from nearpoint.functions.base import NEWTON_STEPS, Entrywise, Function
from nearpoint.linalg.roots import decreasing_roots
from nearpoint.sets.interface import Derivative, LowRank, block_rows


class Power(Entrywise):
    """uᵖ. Unless p is even and positive, it is convex only on u ≥ 0, which is then the prox's domain."""

    traits = Traits(entrywise=True, smooth=True, infimum=0.0, domain="closed")
    data_count = 1
    sign = 1.0

    def __init__(self, p: float) -> None:
        self.p, self.even = float(p), p > 0 and p % 2 == 0
        self.traits = self.traits._replace(
            needs_sign=p == int(p) and not self.even,
            is_loss=self.even,
            domain=None if self.even else "closed" if p > 0 else "open",
            monotone="down" if p < 1 else "outward" if self.even else "up from 0",
        )

    def value(self, u: Array) -> Array:
        return np.where((u >= 0) | (self.p == int(self.p)), self.sign * u**self.p, np.inf)

    def gradients(self, rows: Array) -> Array:
        return self.sign * self.p * rows ** (self.p - 1)

    def curvature(self, u: Array) -> Array:
        bend = self.sign * self.p * (self.p - 1) * np.abs(u) ** (self.p - 2)
        return bend if self.even else np.where(u > 0, bend, np.inf)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        """(p − 1)·f(z), at the z where f′(z) is the slope."""
        s = slopes if self.p > 1 else np.minimum(slopes, 0.0)
        sizes = np.abs(s if self.even or self.p < 1 else np.maximum(s, 0.0))[:, 0]
        return s, (self.p - 1) * self.sign * (sizes / abs(self.p)) ** (self.p / (self.p - 1))

    def prox(self, rows: Array, steps: Array) -> Array:
        u, weight, order = rows[:, 0], steps * abs(self.p), self.p - 1
        if order > 0:  # z + weight·z^order = |u| is convex in log z, so Newton descends from above
            u = np.abs(u) if self.even else np.maximum(u, 0.0)
            z = np.fmin(u, (u / weight) ** (1 / order))
        else:  # z − weight·z^order = u is concave in z, so Newton climbs from below
            balance = weight ** (1 / (1 - order))
            z = np.where(u >= 0, np.maximum(u, balance), ((balance + np.abs(u)) / weight) ** (1 / order))
        for _ in range(NEWTON_STEPS):
            slope = np.sign(order) * weight * z**order
            change = np.nan_to_num((u - z - slope) / (z + order * slope), posinf=0.0, neginf=0.0)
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


class NegatedRoot(Power):
    """−uᵖ for 0 < p < 1."""

    traits = Traits(entrywise=True, smooth=True, domain="closed")
    sign = -1.0

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return 0 < data[0] < 1

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return -out.cp.power(operand, data[0])


class HalfLinePower(Power):
    """uᵖ on u ≥ 0 alone, also for a whole p."""

    def __init__(self, p: float) -> None:
        self.p, self.even = float(p), False
        self.traits = self.traits._replace(
            domain="closed" if p > 0 else "open", monotone="down" if p < 1 else "up from 0"
        )

    def value(self, u: Array) -> Array:
        return np.where(u >= 0, np.abs(u) ** self.p, np.inf)

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.power(operand, data[0])


class QuadOverLin(Function):
    """‖x‖² / y, where y ≥ 0 is the last entry of the run."""

    traits = Traits(
        needs_entries=True, smooth=True, infimum=0.0, homogeneous=True, monotone="outward", last_falls=True
    )

    def limits(self, run: int) -> tuple[Array, Array]:
        return np.r_[np.full(run - 1, -math.inf), 0.0], math.inf

    def values(self, rows: Array) -> Array:
        squares, y = (rows[:, :-1] ** 2).sum(axis=1), rows[:, -1]
        return np.where(y > 0, squares / y, np.where(rows.any(axis=1), np.inf, 0.0))

    def gradients(self, rows: Array) -> Array:
        ratios = np.where(rows.any(axis=1, keepdims=True), rows[:, :-1] / rows[:, -1:], 0.0)
        return np.column_stack([2 * ratios, -(ratios**2).sum(axis=1)])

    def _solve(self, rows: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The prox, the share of u that it keeps, and x / y. Its y solves y = v + t‖u‖² / (y + 2t)²."""
        u, v = rows[:, :-1], rows[:, -1]
        weight = steps * (u**2).sum(axis=1)

        def excess(y: Array) -> tuple[Array, Array]:
            rise = np.nan_to_num(weight / (y + 2 * steps) ** 2)
            return v + rise - y, y + (v + rise - y) / (1 + np.nan_to_num(2 * rise / (y + 2 * steps)))

        is_apex = ~(excess(np.zeros(len(rows)))[0] > 0)
        guess = np.maximum(v, 0.0) + np.fmin(np.cbrt(weight), weight / (2 * steps) ** 2)
        y = np.where(is_apex, 0.0, decreasing_roots(excess, np.where(is_apex, 0.0, guess)))
        kept = np.where(steps > 0, y / (y + 2 * steps), 1.0)
        ratios = np.where((steps > 0) & ~is_apex, 1 / (y + 2 * steps), 0.0)[:, None] * u
        return np.column_stack([kept[:, None] * u, y]), kept, ratios

    def prox(self, rows: Array, steps: Array) -> Array:
        return self._solve(rows, steps)[0]

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image, kept, ratios = self._solve(rows, steps)
        diagonal = np.outer(kept, np.arange(rows.shape[1]) < rows.shape[1] - 1)
        vectors = np.column_stack([(1 - kept)[:, None] * ratios, image[:, -1] > 0])
        weights = 1 / (1 + (1 - kept) * (ratios**2).sum(axis=1))
        return image, LowRank(diagonal.ravel(), block_rows(vectors), weights)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds, y = cones.variables(len(rows)), rows[:, -1]
        cones.second_order(concatenate([2 * rows[:, :-1], (bounds - y)[:, None]]), bounds + y)
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        rows = out.slices(operand, operand.shape[1:])
        return out.cp.hstack([out.cp.quad_over_lin(row, data[0][k]) for k, row in enumerate(rows)])
