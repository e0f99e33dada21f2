"""The sublevel set of a convex quadratic."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import EPS, Array, Shape, as_array, as_scalar, as_sparse, largest, last_norms, norm
from nearpoint.core.jit import kernel
from nearpoint.errors import ModelError
from nearpoint.linalg.dense import eigh
from nearpoint.maps import LinearMap, MatrixFree
from nearpoint.sets._base import Set, Violation
from nearpoint.sets._common import dots, flat, quotient, require_size, spread, symmetric_part, tangential
from nearpoint.sets._derivative import Derivative, Implicit, LowRank, Projected

INDEFINITE = 1e-10  # a negative eigenvalue below this share of the largest is the caller's rounding
STEPS = 2000  # an ellipsoid takes under ten; on a paraboloid λ may grow by only half at each


class Ellipsoid(Set):
    """{x : ½xᵀBx + cᵀx ≤ alpha}, for a positive semidefinite B that acts on the flattened point.

    B is dense, sparse, or the vector of its diagonal. A singular B gives a cylinder or a paraboloid.
    Unless B is diagonal it is decomposed once, as a dense matrix.
    """

    convex = True
    _reducibility, _sparse_arguments = 1.0, ("B",)

    def __init__(self, B: Any, c: Any, alpha: Any) -> None:
        self._shape, values, self._axes = _decompose(B)
        n, linear = len(values), as_array(c, "c of Ellipsoid")
        if linear.size not in (1, n):
            raise ModelError(
                f"B of Ellipsoid has shape {self._shape} but c has shape {linear.shape}; give c {n} entries"
            )
        linear = self._to_axes(spread(linear.ravel(), (n,)))
        level = as_scalar(alpha, "alpha of Ellipsoid")
        curved = values > 0
        if self._axes is not None and curved.any():
            # The null space is known only to rounding, and a stray slope along it would open the set.
            noise = 4 * n * EPS * (norm(linear) + values.max() * norm(quotient(linear, values)))
            linear[~curved & (np.abs(linear) <= min(noise, EPS**0.5 * norm(linear)))] = 0.0
        center, sloped = -quotient(linear, values), bool(linear[~curved].any())
        depth = level - float(linear @ center) / 2  # alpha less the quadratic's value at the centre
        if not sloped and depth < -4 * n * EPS * abs(level):
            raise ModelError(
                f"alpha of Ellipsoid is {level:g}, which leaves the set empty; "
                f"it must be at least {level - depth:g}"
            )
        self._depth = math.inf if sloped else depth if depth > 4 * EPS * abs(level) else 0.0
        self._values, self._linear, self._level, self._origin = values, linear, level, np.zeros(n)
        if abs(depth) <= abs(level) and level < 0:  # far from 0 for its size: terms cancel less at the centre
            self._linear, self._level, self._origin = linear * ~curved, depth, center
        self._extent = norm(self._origin)
        if n and curved.all() and self._depth:
            self._radius = math.sqrt(2 * self._depth / values.min())

    def _accept(self, shape: Shape) -> None:
        require_size(len(self._values), shape, "B of Ellipsoid", self._shape)

    def _to_axes(self, rows: Array) -> Array:
        return rows if self._axes is None else rows @ self._axes

    def _from_axes(self, rows: Array) -> Array:
        return rows if self._axes is None else rows @ self._axes.T

    def _secular(
        self, batch: Array, *, steps: int = STEPS, tolerance: float = 0.0, start: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The points x = (I + λB)⁻¹(v − λc) and their multipliers λ, by Newton's method from λ = `start`.

        It stops after `steps` steps, or once |½xᵀBx + cᵀx − alpha| ≤ `tolerance`. After the first step
        λ only grows, so a point stopped early lies outside the set. If the set has no interior, λ = ∞.
        """
        rows = flat(batch)
        image: Array = np.ascontiguousarray(self._to_axes(rows) - self._origin)
        if self._depth == 0:
            image[:, self._values > 0] = 0.0
            multipliers = np.full(len(rows), math.inf)
        else:
            multipliers = spread(start, (len(rows),))
            quadratic = (self._values, self._linear, self._level, self._depth)
            _newton(image, multipliers, *quadratic, int(steps), float(tolerance))
        image = np.where(multipliers[:, None] > 0, self._from_axes(image + self._origin), rows)
        return image.reshape(batch.shape), multipliers

    def _quadratic(self, point: Array) -> tuple[float, Array]:
        """½xᵀBx + cᵀx − alpha at a flat point, and its gradient."""
        x = self._to_axes(point) - self._origin
        half = self._values * x / 2
        return float(x @ (half + self._linear)) - self._level, self._from_axes(2 * half + self._linear)

    def _pulled_in(self, point: Array, excess: float) -> Array:
        """Where the segment from a bounded ellipsoid's centre to a point with this excess leaves it."""
        center = self._from_axes(self._origin - self._linear / self._values)
        return center + (point - center) / math.sqrt(1 + max(excess, 0.0) / self._depth)

    def _project(self, batch: Array) -> Array:
        return self._settle(self._secular(batch)[0])

    def _settle(self, image: Array) -> Array:
        """Along a paraboloid's axis v − λc cancels, which can leave a far point's image outside."""
        return self._secular(image)[0] if self._depth == math.inf else image

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image, multipliers = self._secular(batch)
        image = self._settle(image)
        if self._depth == 0:
            derivative = LowRank(np.tile(self._values == 0, len(batch)).astype(float))
        else:
            scales = 1 / (1 + np.outer(multipliers, self._values))
            gradients = scales * (self._values * (self._to_axes(flat(batch)) - self._origin) + self._linear)
            derivative = tangential(scales, gradients * (multipliers > 0)[:, None])
        if self._axes is None:
            return image, derivative
        shape = flat(batch).shape

        def product(direction: Array) -> Array:
            turned = derivative.apply(self._to_axes(direction.reshape(shape)).ravel())
            return self._from_axes(turned.reshape(shape)).ravel()

        return image, Implicit(product)

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        """An argument changes the quadratic's gradient at the image, and its value there."""
        x, multipliers = flat(at.image), self._secular(at.batch)[1][:, None]
        gradients = self._values * (self._to_axes(x) - self._origin) + self._linear
        yielding = gradients / (1 + multipliers * self._values) * (multipliers > 0)
        inward = self._from_axes(quotient(yielding, dots(yielding, gradients)[:, None]))

        def forward(change: Array) -> Array:
            change = change.reshape(value.shape)
            if name == "alpha":
                return change.item() * inward.ravel()
            if name == "B":
                tilt = x @ (change + change.T) / 2 if value.ndim == 2 else x * change
            else:
                tilt = np.broadcast_to(change.ravel(), x.shape)
            rise = dots(tilt, x)[:, None] / (2 if name == "B" else 1)
            return -at.derivative.apply((multipliers * tilt).ravel()) - (rise * inward).ravel()

        def backward(cotangent: Array) -> Array:
            rise = -dots(cotangent.reshape(x.shape), inward)[:, None]
            if name == "alpha":
                return -rise.sum(axis=0)
            tilt = rise * x / (2 if name == "B" else 1) - multipliers * at.derivative.apply(
                cotangent
            ).reshape(x.shape)
            if name == "B" and value.ndim == 2:
                return symmetric_part(x.T @ tilt).ravel()
            total = (tilt * x if name == "B" else tilt).sum(axis=0)
            return total if value.size > 1 else total.sum(keepdims=True)

        return MatrixFree((x.size, value.size), forward, backward)

    def _support_function(self, batch: Array) -> tuple[Array, Array] | None:
        if self._depth == math.inf:
            return None
        turned = self._to_axes(flat(batch)) * (self._values > 0)
        reach = np.sqrt(2 * self._depth * quotient(turned**2, self._values).sum(axis=1))
        center = self._origin - quotient(self._linear, self._values)
        return self._from_axes(turned).reshape(batch.shape), reach + turned @ center

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        if not self._depth:  # a point or a flat, where the gradient vanishes
            return super()._violation(batch, y, terms, lengths, slack)
        x = self._to_axes(flat(batch)) - self._origin
        squares, slopes = (
            (self._values * x**2).sum(axis=1) / 2,
            self._from_axes(self._values * x + self._linear),
        )
        excess = np.maximum(squares + x @ self._linear - self._level, 0.0)
        sizes = squares + np.abs(x) @ np.abs(self._linear) + dots(np.abs(slopes), flat(terms))
        multiplier = quotient(np.abs(dots(flat(y), slopes)), dots(slopes, slopes))
        return Violation(excess, abs(self._level), sizes, last_norms(slopes * flat(lengths)), multiplier)

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        x, curved = (
            self._to_axes(batch.reshape(len(batch), len(self._values))) - self._origin,
            self._values > 0,
        )
        roots = np.sqrt(self._values[curved] / 2)
        if self._depth == math.inf:
            cones.squares(x[:, curved] * roots, self._level - (x * self._linear).sum())
        else:
            centered = x + quotient(self._linear, self._values)
            cones.second_order(centered[:, curved] * roots, math.sqrt(self._depth))

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return [out.quadratic("B") / 2 + out.rows @ out.vector("c") <= out.number("alpha")]


def _decompose(B: Any) -> tuple[Shape, Array, Array]:
    """B's shape, its eigenvalues, and its eigenvectors, which are None if B is diagonal."""
    what = "B of Ellipsoid"
    matrix: Array = as_sparse(B, what) if sp.issparse(B) and B.ndim == 2 else np.atleast_1d(as_array(B, what))
    if matrix.shape not in (matrix.shape[:1], 2 * matrix.shape[:1]):
        raise ModelError(
            f"{what} has shape {matrix.shape}; give a square matrix, or its diagonal as a vector"
        )
    values, axes = matrix if matrix.ndim == 1 else np.array(matrix.diagonal()), None
    if (matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)) > np.count_nonzero(values):
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        values, axes = eigh(dense / 2 + dense.T / 2)
    if (values < -INDEFINITE * largest(values)).any():
        raise ModelError(
            f"{what} has the eigenvalue {values.min():g}; it must be positive semidefinite, "
            "or the set is not convex"
        )
    noise = 0.0 if axes is None else len(values) * EPS * largest(values)
    return matrix.shape, np.where(values > noise, values, 0.0), axes


@kernel
def _newton(
    rows: Array,
    multipliers: Array,
    values: Array,
    linear: Array,
    level: float,
    depth: float,
    steps: int,
    tolerance: float,
) -> None:
    """In place, for B = diag(values). The excess f(λ) is convex and falls, so Newton's steps fall short.

    They are taken on (f + depth)^(−½), as Moré and Sorensen do for trust regions: that is concave and
    nearly linear. An infinite depth makes them plain Newton steps.

    With `numerics.roots` in place of this compiled loop, a projection of 500 entries takes 11 times as long.
    """
    for k in range(rows.shape[0]):
        row, lam = rows[k], multipliers[k]
        for taken in range(steps):
            excess, size, descent = -level, abs(level), 0.0
            for i in range(len(row)):
                scale = 1 / (1 + lam * values[i])
                x = (row[i] - lam * linear[i]) * scale
                excess += x * (values[i] * x / 2 + linear[i])
                size += values[i] * x * x / 2 + abs(linear[i] * x)
                descent += (values[i] * x + linear[i]) ** 2 * scale
            if excess <= 0 and (lam == 0 or taken > 0):
                break
            if abs(excess) <= max(tolerance, EPS * size):
                break
            ratio = 1 + max(excess, 0.0) / depth
            step = excess / descent * (2 * ratio / (1 + math.sqrt(ratio)))
            lam = max(lam + step, 0.0)
            if abs(step) <= EPS * lam:
                break
        multipliers[k] = lam
        for i in range(len(row)):
            row[i] = (row[i] - lam * linear[i]) / (1 + lam * values[i])
