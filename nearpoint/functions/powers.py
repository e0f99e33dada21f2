"""Powers, roots and the quotient of a square."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import EPS, TINY, Array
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


class NegatedGeoMean(Function):
    """−Π uᵢ^pᵢ on u ≥ 0, for positive weights p, which are scaled to the sum 1."""

    traits = Traits(needs_entries=True, smooth=True, homogeneous=True, monotone="down", prox_cost=200.0)
    data_count, data_by_entry = 1, True

    def __init__(self, weights: Array) -> None:
        self.p = weights / weights.sum()

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return len(data) == run > 0 and all(0 < weight < math.inf for weight in data)

    @property
    def key(self) -> Hashable:
        return id(type(self)), self.p.tobytes()

    def limits(self, run: int) -> tuple[Array, Array]:
        return np.zeros(run), math.inf

    def values(self, rows: Array) -> Array:
        return np.where((rows >= 0).all(axis=1), -np.exp(np.log(np.abs(rows)) @ self.p), np.inf)

    def gradients(self, rows: Array) -> Array:
        return np.where(rows > 0, self.values(np.abs(rows))[:, None] * self.p / rows, -np.inf)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        """It is 0 where Π (−yᵢ/pᵢ)^pᵢ ≥ 1. Unlike a prox, a multiple of y keeps the digits of its small entries."""
        level = -self.values(-slopes / self.p)[:, None]
        nearest = slopes / np.minimum(level, 1.0)
        if not (is_near := level > 0.5).all():
            nearest = np.where(is_near, nearest, self.shrinkage(slopes, np.ones(len(slopes))))
        return nearest, np.zeros(len(slopes))

    def _solve(self, rows: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The prox z, z − u, and the mean G of z. Each zᵢ (zᵢ − uᵢ) = t·pᵢ·G, which leaves one equation in G."""
        prices = steps[:, None] * self.p

        def at(mean: Array) -> tuple[Array, Array]:
            products = prices * mean[:, None]
            larger = (np.abs(rows) + np.sqrt(rows**2 + 4 * products)) / 2
            smaller = products / np.maximum(larger, TINY)
            return np.where(rows > 0, larger, smaller), np.where(rows > 0, smaller, larger)

        def excess(mean: Array) -> tuple[Array, Array]:
            z, rise = at(mean)
            ratio = np.log(z) @ self.p - np.log(mean)
            return ratio, mean * np.exp(ratio / ((z / (z + rise)) @ self.p))

        is_apex = (rows < 0).all(axis=1) & ~(np.log(prices / np.abs(rows)) @ self.p > 0)
        guess = np.exp(np.log(np.abs(rows) + prices) @ self.p)
        mean = decreasing_roots(excess, np.where(is_apex | (steps == 0), 0.0, guess))
        mean = np.where(is_apex | (steps == 0), 0.0, mean)
        return *at(mean), mean

    def prox(self, rows: Array, steps: Array) -> Array:
        return self._solve(rows, steps)[0]

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return -self._solve(rows, steps)[1]

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        z, rise, mean = self._solve(rows, steps)
        roots = np.where(z + rise > 0, z + rise, np.inf)
        weights = steps * mean / np.maximum((z / roots) @ self.p, TINY)
        return z, LowRank((z / roots).ravel(), block_rows(self.p / roots), weights)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        """Equal weights give means of pairs, nearly all second-order cones. Others give Σ pᵢ·G·log(G/uᵢ) ≤ 0."""
        if self.p.min() < self.p.max() or len(self.p) == 1:
            mean, logarithms = cones.variables(len(rows), 1), cones.variables(*rows.shape)
            cones.exponential(logarithms, mean, rows)
            cones.nonnegative(logarithms @ self.p[:, None])
            return -mean[:, 0]
        counts = np.ones(len(self.p))
        while (pairs := len(counts) // 2) > 0:
            left, right = counts[: 2 * pairs : 2], counts[1 : 2 * pairs : 2]
            means, shares = cones.variables(len(rows), pairs), left / (left + right)
            for share in np.unique(shares).tolist():
                k = np.flatnonzero(shares == share)
                cones.power(rows[:, 2 * k], rows[:, 2 * k + 1], means[:, k], share)
            rows, counts = (
                concatenate([means, rows[:, 2 * pairs :]]),
                np.r_[left + right, counts[2 * pairs :]],
            )
        return -rows[:, 0]

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        weights, rows = np.ravel(getattr(data[0], "value", data[0])), out.slices(operand, operand.shape[1:])
        means = [out.cp.geo_mean(row, weights.tolist()) for row in rows]
        if means[0].approx_error > EPS:  # CVXPY rounds the weights to fractions, unless it is told not to
            means = [out.cp.geo_mean(row, weights.tolist(), approx=False) for row in rows]
        return -out.cp.hstack(means)
