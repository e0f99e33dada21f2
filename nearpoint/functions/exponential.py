"""The exponential, the logarithm, and the soft maxima that they make."""

from __future__ import annotations

from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import EPS, TINY, Array
from nearpoint.core.traits import Traits
from nearpoint.functions.base import NEWTON_STEPS, Entrywise, Function
from nearpoint.sets.interface import Derivative, LowRank, block_rows


def _negentropy(shares: Array) -> Array:
    """Σ s·log s along each row, with 0·log 0 = 0."""
    return (shares * np.log(np.where(shares > 0, shares, 1.0))).sum(axis=1)


class Exp(Entrywise):
    """eᵘ."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, infimum=0.0, monotone="up")
    value = gradients = curvature = staticmethod(np.exp)  # type: ignore[assignment]

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = np.maximum(slopes, 0.0)
        return s, _negentropy(s) - s[:, 0]

    def prox(self, rows: Array, steps: Array) -> Array:
        from scipy.special import wrightomega

        log_step = np.log(steps[:, None])
        fall = wrightomega(rows + log_step)
        return np.where(fall > 1, np.log(fall) - log_step, rows - fall)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        cones.exponential(rows[:, 0], 1.0, bounds)
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.exp(operand)


class NegatedLog(Entrywise):
    """−log u."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, monotone="down", domain="open")

    def value(self, u: Array) -> Array:
        return -np.log(np.maximum(u, 0.0))

    def gradients(self, rows: Array) -> Array:
        return -1 / rows

    def curvature(self, u: Array) -> Array:
        return u**-2.0

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = np.minimum(slopes, 0.0)
        return s, -1 - np.log(-s[:, 0])

    def prox(self, rows: Array, steps: Array) -> Array:
        larger = (np.abs(rows) + np.hypot(rows, 2 * np.sqrt(steps[:, None]))) / 2
        return np.where(rows >= 0, larger, steps[:, None] / larger)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        cones.exponential(-bounds, 1.0, rows[:, 0])
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return -out.cp.log(operand)


class Logistic(Entrywise):
    """log(1 + eᵘ)."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, prox_cost=120.0, infimum=0.0, monotone="up")

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u)))

    def gradients(self, rows: Array) -> Array:
        return 1 / (1 + np.exp(-rows))

    def curvature(self, u: Array) -> Array:
        small = np.exp(-np.abs(u))
        return small / (1 + small) ** 2

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = np.clip(slopes, 0.0, 1.0)
        return s, _negentropy(s) + ((1 - s) * np.log1p(-np.where(s < 1, s, 0.0)))[:, 0]

    def prox(self, rows: Array, steps: Array) -> Array:
        """z + t·σ(z) = u, mirrored so that z ≤ 0. There it is convex, and Newton descends from above."""
        t = steps[:, None]
        is_mirrored = rows > t / 2
        u = np.where(is_mirrored, t - rows, rows)
        z = np.minimum(Exp().prox(u, steps / 2), 0.0)
        for _ in range(NEWTON_STEPS):
            share = self.gradients(z)
            curvature = 1 + t * share * (1 - share)
            change = (z - u + t * share) / curvature
            z = z - change
            if not (np.abs(change) > EPS**0.5 / 2 + 4 * EPS * np.abs(u) / curvature).any():
                break
        return np.where(is_mirrored, -z, z)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return steps[:, None] * self.gradients(self.prox(rows, steps))

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        return LogSumExp().epigraph(cones, concatenate([rows, np.zeros(rows.shape)]))

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.logistic(operand)


class LogSumExp(Function):
    """log Σ exp(uᵢ)."""

    traits = Traits(needs_entries=True, smooth=True, is_curved=True, prox_cost=400.0, monotone="up")

    def values(self, rows: Array) -> Array:
        top = rows.max(axis=1)
        top = np.where(np.isfinite(top), top, 0.0)
        return top + np.log(np.exp(rows - top[:, None]).sum(axis=1))

    def magnitudes(self, rows: Array) -> Array:
        return np.abs(rows.max(axis=1)) + 1

    def gradients(self, rows: Array) -> Array:
        shares = np.exp(rows - rows.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        shares = np.maximum(slopes, TINY)
        shares /= shares.sum(axis=1, keepdims=True)
        return shares, _negentropy(shares)

    def hessian(self, rows: Array) -> LowRank:
        shares = self.gradients(rows)
        return LowRank(shares.ravel(), block_rows(shares), -np.ones(len(rows)))

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        """It is ω(uᵢ + δ) for Wright's ω, and adds up to the step. That sum is convex in δ."""
        from scipy.special import wrightomega

        t = np.where(steps > 0, steps, 1.0)[:, None]
        gaps, shift = rows - rows.max(axis=1, keepdims=True), t + np.log(t)
        for _ in range(NEWTON_STEPS):
            parts = wrightomega(gaps + shift)
            slopes = parts / (1 + parts)
            change = (parts.sum(axis=1, keepdims=True) - t) / slopes.sum(axis=1, keepdims=True)
            shift = shift - change
            if not (np.abs(change) > EPS**0.5 / 2 + 4 * EPS * t).any():
                break
        return (parts - change * slopes) * (steps[:, None] > 0)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        parts = self.shrinkage(rows, steps)
        slopes = parts / (1 + parts)
        weights = 1 / np.where(steps > 0, slopes.sum(axis=1), np.inf)
        return rows - parts, LowRank(1 / (1 + parts.ravel()), block_rows(slopes), weights)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds, shares = cones.variables(len(rows)), cones.variables(*rows.shape)
        cones.exponential(rows - bounds[:, None], 1.0, shares)
        cones.nonnegative(1 - shares.sum())
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.log_sum_exp(operand, axis=1)
