"""Entropies and divergences. With `mass`, x·log(x/y) gains y − x, which makes its least value 0."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, Operand
from nearpoint.core.data import EPS, Array
from nearpoint.core.traits import Traits
from nearpoint.errors import ModelError
from nearpoint.functions.base import Entrywise, Function
from nearpoint.functions.exponential import NegatedLog
from nearpoint.linalg.roots import decreasing_roots
from nearpoint.sets.interface import Derivative, LowRank, block_rows

LARGE_RATIO = 1e30  # of a point to its step, past which the prox moves it by less than its last digit


class _Divergence(Function):
    """x·log(x/y) + mass·(y − x), whichever of x and y vary."""

    mass = 0.0

    def _of(self, x: Array, y: Array) -> Array:
        from scipy.special import rel_entr

        return rel_entr(x, y) + (y - x) if self.mass else rel_entr(x, y)

    def _terms(self, x: Array, y: Array) -> Array:
        return np.abs(self._of(x, y)) + np.abs(y - x) * self.mass + 64 * EPS * np.minimum(x, y)

    def _bounds(self, cones: Builder, count: int, x: Operand, y: Operand) -> AffineArray:
        bounds = cones.variables(count)
        cones.exponential(-bounds, x, y)
        return bounds + y - x if self.mass else bounds

    @classmethod
    def _theirs(cls, out: Any, x: Any, y: Any) -> Any:
        return (out.cp.kl_div if cls.mass else out.cp.rel_entr)(x, y)


class _WithMass(_Divergence):
    mass = 1.0


class _FromData(_Divergence, Entrywise):
    """One of x and y is data, with an entry for each run or one for all."""

    data_count, parametric, data_by_run = 1, True, True

    def __init__(self, data: Array) -> None:
        self.data = data
        if not 0 <= np.min(data, initial=0.0) <= np.max(data, initial=0.0) < math.inf:
            entry = np.ravel(data)[np.argmin(np.isfinite(data) & (data >= 0))]
            name = "kl_div" if self.mass else "rel_entr"
            raise ModelError(f"the data in {name} hold {entry:g}; they must be finite and not negative")

    @property
    def key(self) -> Hashable:
        return id(type(self)), np.ndim(self.data) or self.data

    def of_runs(self, index: Array) -> Self:
        return type(self)(self.data[index]) if np.ndim(self.data) else self

    def joined(self, others: Sequence[Any]) -> Self:
        if not (others and np.ndim(self.data)):
            return self
        return type(self)(np.concatenate([self.data, *(other.data for other in others)]))


class RelativeEntropy(_FromData):
    """u·log(u/q) for a prior q. Where q is 0, so is u."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, prox_cost=60.0, domain="closed")

    @property
    def origin(self) -> Array:
        """The logarithm of the point at which the slope is 0."""
        return np.log(self.data) + (self.mass - 1)

    def limits(self, run: int) -> tuple[Array, Array]:
        return 0.0, math.inf if np.all(self.data) else np.where(self.data == 0, 0.0, math.inf)[..., None]

    def value(self, u: Array) -> Array:
        return self._of(u, self.data)

    def magnitudes(self, rows: Array) -> Array:
        return self._terms(rows[:, 0], self.data)

    def gradients(self, rows: Array) -> Array:
        return np.where(self.data > 0, np.log(rows[:, 0]) - self.origin, 0.0)[:, None]

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = slopes[:, 0]
        near = np.where(self.data > 0, self.data * np.expm1(s), 0.0) if self.mass else np.exp(s + self.origin)
        return slopes, np.where(np.isinf(near), np.exp(s + self.origin), near)

    def curvature(self, u: Array) -> Array:
        return 1 / np.abs(u)

    def prox(self, rows: Array, steps: Array) -> Array:
        from scipy.special import wrightomega

        u, ratio = rows[:, 0], rows[:, 0] / steps
        image = steps * wrightomega(ratio + (self.origin - np.log(steps)))
        return np.where(np.abs(ratio) < LARGE_RATIO, image, np.maximum(u, 0.0) * (self.data > 0))[:, None]

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        image = self.prox(rows, steps)
        return np.where(image > steps[:, None], steps[:, None] * self.gradients(image), rows - image)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image = self.prox(rows, steps)
        return image, LowRank(np.nan_to_num(image[:, 0] / (image[:, 0] + steps)))

    def in_datum(self, u: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        ratio = np.exp(slopes + (self.mass - 1))  # u/q, which has this limit where q is 0
        return self.mass - ratio, np.where(steps > 0, steps * ratio / (u + steps), 0.0)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        prior = np.broadcast_to(self.data, len(rows))
        cones.zero(rows[prior == 0])
        # An interior point is ill-served by a cone whose entries are far apart, so the prior becomes a cost.
        costs = np.where(prior > 0, -np.log(np.where(prior > 0, prior, 1.0)) - self.mass, 0.0)
        bounds, places = cones.variables(int(np.count_nonzero(prior))), np.flatnonzero(prior)
        cones.exponential(-bounds, rows[places, 0], 1.0)
        total: AffineArray = bounds.placed(places, len(rows)) + rows[:, 0] * costs + self.mass * prior
        return total

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return cls._theirs(out, operand, data[0])


class KlDivergence(_WithMass, RelativeEntropy):
    """u·log(u/q) − u + q."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, prox_cost=60.0, infimum=0.0, domain="closed")


class NegatedEntropy(RelativeEntropy):
    """u·log u."""

    traits = Traits(
        entrywise=True, smooth=True, is_curved=True, prox_cost=60.0, infimum=-1 / math.e, domain="closed"
    )
    data_count, parametric, data_by_run = 0, False, False

    def __init__(self) -> None:
        super().__init__(np.float64(1.0))

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return -out.cp.entr(operand)


class ReverseEntropy(_FromData):
    """p·log(p/u) for counts p."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, monotone="down", domain="closed")

    def value(self, u: Array) -> Array:
        return self._of(self.data, u)

    def magnitudes(self, rows: Array) -> Array:
        return self._terms(self.data, rows[:, 0])

    def gradients(self, rows: Array) -> Array:
        return (self.mass - np.where(self.data > 0, self.data / rows[:, 0], 0.0))[:, None]

    def curvature(self, u: Array) -> Array:
        return np.where(u > 0, self.data / u / u, np.inf)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = np.minimum(slopes[:, 0], self.mass)
        logs = np.log1p(-s) if self.mass else np.log(-s) + 1
        return s[:, None], np.where(self.data > 0, -self.data * logs, 0.0)

    def prox(self, rows: Array, steps: Array) -> Array:
        return NegatedLog().prox(rows - self.mass * steps[:, None], steps * self.data)

    def in_datum(self, u: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        ratio = np.maximum(self.mass - slopes, 0.0)  # p/u
        return np.log(ratio) + (1 - self.mass), np.where(steps > 0, steps / (u + steps * ratio), 0.0)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        counts = np.broadcast_to(self.data, len(rows))
        places = np.flatnonzero(counts)
        cones.nonnegative(rows[counts == 0])
        bounds = self._bounds(cones, len(places), counts[places], rows[places, 0])
        total: AffineArray = bounds.placed(places, len(rows)) + rows[:, 0] * (self.mass * (counts == 0))
        return total

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return cls._theirs(out, data[0], operand)


class ReverseKl(_WithMass, ReverseEntropy):
    """p·log(p/u) − p + u, the deviance of Poisson counts."""

    traits = Traits(entrywise=True, smooth=True, is_curved=True, infimum=0.0, domain="closed")


class JointEntropy(_Divergence):
    """x·log(x/y) of a pair (x, y)."""

    traits = Traits(smooth=True, prox_cost=300.0, homogeneous=True, last_falls=True)

    def limits(self, run: int) -> tuple[Array, Array]:
        return 0.0, math.inf

    def values(self, rows: Array) -> Array:
        return self._of(*rows.T)

    def magnitudes(self, rows: Array) -> Array:
        return self._terms(*rows.T)

    def gradients(self, rows: Array) -> Array:
        ratio = np.where(rows.any(axis=1), rows[:, 0] / rows[:, 1], 1.0)
        return np.column_stack([np.log(ratio) + (1 - self.mass), self.mass - ratio])

    def _solve(self, rows: Array, steps: Array) -> tuple[Array, Array]:
        """The prox and its ratio r = x/y, from x = u − t·(log r + 1) and y = v + t·r."""
        t = np.where(steps > 0, steps, 1.0)
        u, v = rows[:, 0] / t + self.mass, rows[:, 1] / t - self.mass
        least, base = np.maximum(-v, 0.0), np.maximum(v, 0.0)

        def excess(s: Array) -> tuple[Array, Array]:
            r, y = least + s, base + s
            value = u - 1 - np.log(r) - r * y
            share = value / (s * (1 / r + r + y))  # in log s the function is concave
            return value, s * np.where(np.abs(share) < 1, 1 + share, np.exp(np.minimum(share, 30.0)))

        is_apex = u - 1 - np.log(least) <= 0
        rise = np.maximum(u - 1 - np.log(np.maximum(least, 1.0)), 1.0)
        guess = np.minimum(rise / (np.abs(v) + np.sqrt(rise)), np.exp(np.clip(u - 1, -500, 500)))
        s = np.where(is_apex, 0.0, decreasing_roots(excess, np.where(is_apex, 0.0, guess)))
        ratio, y = least + s, t * (base + s)
        image = np.column_stack([ratio * y, y])
        return np.where(steps[:, None] > 0, image, np.maximum(rows, 0.0)), ratio

    def prox(self, rows: Array, steps: Array) -> Array:
        return self._solve(rows, steps)[0]

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        """The Hessian is a aᵀ / x, with a = (1, −r)."""
        image, ratio = self._solve(rows, steps)
        free = np.where(steps[:, None] > 0, image[:, 1:] > 0, image > 0)
        normals = np.column_stack([np.ones(len(rows)), -ratio]) * free
        weights = np.nan_to_num(-steps / (image[:, 0] + steps * (1 + ratio**2)))
        return image, LowRank(1.0 * free.ravel(), block_rows(normals), weights)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        return self._bounds(cones, len(rows), rows[:, 0], rows[:, 1])

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return run in (0, 2)

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return cls._theirs(out, operand[:, 0], data[0] if cls.traits.last_falls else operand[:, 1])


class JointKl(_WithMass, JointEntropy):
    """x·log(x/y) − x + y of a pair (x, y)."""

    traits = Traits(smooth=True, prox_cost=300.0, infimum=0.0, homogeneous=True)
