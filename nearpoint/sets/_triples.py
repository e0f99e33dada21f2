"""The exponential and power cones. A projection on either is one monotone equation, which is bisected.

See Friberg, "Projection onto the exponential cone: a univariate root-finding problem", and Hien, "Differential
properties of Euclidean projection onto power cone".
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import Array, Shape, as_scalar
from nearpoint.core.jit import kernel
from nearpoint.errors import ModelError
from nearpoint.sets._base import Set, Violation
from nearpoint.sets._common import block_rows, dots
from nearpoint.sets._derivative import Derivative, LowRank
from nearpoint.sets._scaling import SMALLEST, Automorphism

VANISHING = 40.0  # exp(−40) is below the rounding of 1


class _Boundary(NamedTuple):
    """Projections on the curved boundary, and the unit normals there.

    The constraint's Hessian times its multiplier is h hᵀ for a row h of `bends`.
    """

    image: Array
    normals: Array
    bends: Array


def _unit(rows: Array) -> Array:
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.sqrt(dots(rows, rows))[:, None]


class _Triples(Set):
    """A cone of vectors (x, y, z)."""

    convex = cone = True

    def _accept(self, shape: Shape) -> None:
        if shape != (3,):
            raise ModelError(
                f"{type(self).__name__} holds vectors (x, y, z), but the point has shape {shape}; "
                "for many, write vstack([x, y, z]).within(cone, axis=0)"
            )

    def _plain(self, points: Array) -> tuple[Array, Array]:
        """Which entries a projection keeps if it only sets others to 0, and the points for which it does."""
        raise NotImplementedError

    def _boundary(self, points: Array) -> _Boundary:
        raise NotImplementedError

    def _solve(self, batch: Array) -> tuple[Array, Array, Array, _Boundary]:
        sizes = np.ldexp(1.0, np.frexp(np.abs(batch).max(axis=1, keepdims=True, initial=0.0))[1])
        with np.errstate(all="ignore"):
            kept, is_plain = self._plain(points := batch / sizes)
            kept[~is_plain] = False
            found = self._boundary(np.ascontiguousarray(points[~is_plain]))
        image = batch * kept
        image[~is_plain] = found.image * sizes[~is_plain]
        return image, kept, ~is_plain, found

    def _project(self, batch: Array) -> Array:
        return self._solve(batch)[0]

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        """A move along the ray is kept, and one across it is damped by the curvature."""
        image, kept, curved, found = self._solve(batch)
        rays, turns, shares = np.zeros(batch.shape), np.zeros(batch.shape), np.zeros(len(batch))
        with np.errstate(all="ignore"):
            rays[curved] = np.nan_to_num(_unit(found.image))
            turns[curved] = np.nan_to_num(np.cross(rays[curved], found.normals))
            shares[curved] = np.nan_to_num(1 / (1 + dots(turns[curved], found.bends) ** 2))
        vectors = sp.vstack([block_rows(rays), block_rows(turns)], format="csr")
        return image, LowRank(1.0 * kept.ravel(), vectors, np.concatenate([1.0 * curved, shares]))


class ExpCone(_Triples):
    """{(x, y, z) : y·exp(x/y) ≤ z, y > 0}, with its limits as y falls to 0."""

    def _plain(self, points: Array) -> tuple[Array, Array]:
        x, y, z = points.T
        inside = (y > 0) & (z > 0) & (x <= y * (np.log(z) - np.log(y)))
        polar = (x > 0) & (z < 0) & (y <= x * (1 + np.log(-z) - np.log(x)))
        face = (x <= 0) & (y <= 0)
        return np.column_stack([inside | face, inside, inside | (face & (z > 0))]), inside | polar | face

    def _boundary(self, points: Array) -> _Boundary:
        """The image lies on the ray (ρ, 1, exp ρ)."""
        rho = _exponents(points)
        low, high = np.exp(np.minimum(rho, 0.0)), np.exp(np.minimum(-rho, 0.0))
        rays = _unit(np.column_stack([rho * high, high, low]))
        normals = _unit(np.column_stack([low, (1 - rho) * low, -high]))
        image = np.maximum(dots(points, rays), 0.0)[:, None] * rays
        curvature = np.maximum(dots(points, normals), 0.0) * normals[:, 0] / image[:, 1]
        return _Boundary(
            image, normals, np.sqrt(curvature)[:, None] * np.column_stack([1 + 0 * rho, -rho, 0 * rho])
        )

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism:
        """(x, y, z) ↦ (x + s·y, y, eˢ·z), times a factor. Where x needs more of y or z, that is their size."""
        x, (_, y, z) = batch[:, 0], np.maximum(np.abs(batch) + slack, SMALLEST).T
        top = np.maximum(np.maximum(np.abs(x), y), z)
        y = np.maximum(
            y, x / np.maximum(np.log(top / np.maximum(x, SMALLEST)), 1.0) * (y * np.exp(x / y) > 2 * top)
        )
        z = np.maximum(z, np.minimum(y * np.exp(x / y), top))
        return Automorphism(1 / np.column_stack([y, y, z]), np.log(y / z))

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        """An x far below 0 would hide the signs of y and z. It is raised to where its exponential is still nothing."""
        scaling = self._automorphism(batch, slack)
        lowest, shares = (
            -(VANISHING + np.abs(np.asarray(scaling.shear))) / scaling.factors[:, 0],
            np.ones(batch.shape),
        )
        np.divide(lowest, batch[:, 0], out=shares[:, 0], where=batch[:, 0] < lowest)
        return super()._violation(shares * batch, y, shares * terms, shares * lengths, slack)

    def _on_polar(self, batch: Array, slack: Array) -> Array:
        """(a, b, c) is in the polar cone if (b − a, a, −c) is in this one."""
        points = np.column_stack([batch[:, 1] - batch[:, 0], batch[:, 0], -batch[:, 2]])
        scaling = self._automorphism(points, np.broadcast_to(slack, batch.shape)[:, [1, 0, 2]])
        x, y, z = scaling.inverse().primal(self._outside(scaling.primal(points))).T
        return batch - np.column_stack([y, x + y, -z])

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        cones.exponential(batch[:, 0], batch[:, 1], batch[:, 2])

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return [out.cp.ExpCone(*(out.rows[:, k] for k in range(3)))]


@kernel
def _exponents(points: Array) -> Array:
    """The ρ at which a point is a·(ρ, 1, exp ρ) + b·(1, 1 − ρ, −exp −ρ) with a, b > 0."""
    found = np.empty(len(points))
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        low, high, rho = 1e-18, 1e18, 0.0
        for _ in range(60):
            middle = math.sqrt(low * high)
            rho = (middle - 1 / middle) / 2  # as exact near 0 as it is far from it
            a, b, level = (rho - 1) * x + y, x - rho * y, z * (rho * rho - rho + 1)
            small = math.exp(-abs(rho))
            excess = a - (b * small + level) * small if rho > 0 else (a * small - level) * small - b
            if (y > 0 and b <= 0) or (excess > 0 and not (x > 0 and a <= 0)):
                high = middle
            else:
                low = middle
        found[k] = rho
    return found


class PowerCone(_Triples):
    """{(x, y, z) : xᵅ·y¹⁻ᵅ ≥ |z|, x ≥ 0, y ≥ 0}, for 0 < α < 1."""

    def __init__(self, alpha: Any) -> None:
        self._alpha = as_scalar(alpha, "alpha of PowerCone")
        if not 0 < self._alpha < 1:
            raise ModelError(f"alpha of PowerCone is {self._alpha:g}; it must lie between 0 and 1")

    def _plain(self, points: Array) -> tuple[Array, Array]:
        (x, y, z), a = points.T, self._alpha
        inside = (x >= 0) & (y >= 0) & (x**a * y ** (1 - a) >= np.abs(z))
        polar = (x <= 0) & (y <= 0) & ((-x / a) ** a * (-y / (1 - a)) ** (1 - a) >= np.abs(z))
        return np.column_stack([x > 0, y > 0, inside & (x > 0) & (y > 0)]), inside | polar | (z == 0)

    def _boundary(self, points: Array) -> _Boundary:
        (x, y, height, lost), a = _heights(points, self._alpha).T, self._alpha
        signs = np.sign(points[:, 2])
        normals = _unit(np.column_stack([-a * (height / x), (a - 1) * (height / y), signs]))
        bends = np.sqrt(a * (1 - a) * height * lost)[:, None] * np.column_stack([1 / x, -1 / y, 0 * x])
        return _Boundary(np.column_stack([x, y, signs * height]), normals, bends)

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism:
        """(x, y, z) ↦ (s·x, t·y, sᵅ·t¹⁻ᵅ·z). Where z needs more of x or y, that is their size."""
        (x, y, _), z, a = np.maximum(np.abs(batch) + slack, SMALLEST).T, np.abs(batch[:, 2]), self._alpha
        x, y = (
            np.maximum(entry, z * (z / np.maximum(other, z)) ** power)
            for entry, other, power in ((x, y, (1 - a) / a), (y, x, a / (1 - a)))
        )
        return Automorphism(1 / np.column_stack([x, y, x**a * y ** (1 - a)]))

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        cones.power(batch[:, 0], batch[:, 1], batch[:, 2], self._alpha)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        alphas = out.shaped("alpha", out.rows.shape[:1])
        return [out.cp.PowCone3D(*(out.rows[:, k] for k in range(3)), alphas)]


@kernel
def _heights(points: Array, alpha: float) -> Array:
    """The image's x, y and |z|, and what |z| has lost. The ratio of the last two is bisected."""
    found = np.empty((len(points), 4))
    for k in range(len(points)):
        low, high, size = 1e-150, 1e150, abs(points[k, 2])
        for _ in range(63):
            ratio = math.sqrt(low * high)
            found[k, 2], found[k, 3] = size / (1 + 1 / ratio), size / (1 + ratio)
            excess = 0.0
            for j in range(2):
                share, given = alpha if j == 0 else 1 - alpha, points[k, j]
                product = share * found[k, 2] * found[k, 3]
                larger = (abs(given) + math.sqrt(given * given + 4 * product)) / 2
                found[k, j] = larger if given >= 0 else product / larger
                excess += share * math.log(found[k, j] / found[k, 2])
            if excess > 0:
                low = ratio
            else:
                high = ratio
    return found
