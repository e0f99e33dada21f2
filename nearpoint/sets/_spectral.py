"""Sets and functions of a matrix's singular values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, Operand, concatenate
from nearpoint.core.data import EPS, Array, Shape, as_scalar
from nearpoint.linalg.dense import svd, svdvals
from nearpoint.maps import LinearMap
from nearpoint.sets._base import Set, Violation
from nearpoint.sets._common import flat, require_matrix
from nearpoint.sets._derivative import Derivative, Implicit, LowRank, Projected
from nearpoint.sets._norms import ball_support, dual_order, linearize_ball, norms, project_ball


def spectral_map(
    batch: Array, vector_linearize: Callable[[Array], tuple[Array, LowRank]]
) -> tuple[Array, Derivative]:
    """U diag(σ) Vᵀ ↦ U diag(f(σ)) Vᵀ on a (k, m, n) batch, and its derivative.

    `vector_linearize` gives f and its derivative on the (k, r) singular values. f must be the projection
    or prox of something that ignores the order and the signs of its entries.
    """
    tall = batch.shape[1] > batch.shape[2]
    left, values, right = svd(batch.mT if tall else batch)
    mapped, derivative = vector_linearize(values)
    image = _rebuild(batch.mT if tall else batch, left, values, mapped, right)
    ratios: list[Array] = []  # made at the first product, which a caller who wants only the image skips

    def product(direction: Array) -> Array:
        if not ratios:
            ratios.extend(_divided_differences(values, mapped, derivative.diagonal.reshape(values.shape)))
        symmetric, skew, outer = ratios
        change = direction.reshape(batch.shape)
        turned = left.mT @ (change.mT if tall else change)
        core, index = turned @ right.mT, np.arange(values.shape[1])
        mixed = (symmetric * (core + core.mT) + skew * (core - core.mT)) / 2
        mixed[:, index, index] = derivative.apply(core[:, index, index].ravel()).reshape(values.shape)
        answer = left @ ((mixed - outer * core) @ right + outer * turned)
        return (answer.mT if tall else answer).ravel()

    return np.ascontiguousarray(image.mT) if tall else image, Implicit(product)


def _rebuild(batch: Array, left: Array, values: Array, mapped: Array, right: Array) -> Array:
    """U diag(mapped) Vᵀ from the columns that count; a matrix whose values did not move is kept as it is."""
    used = mapped.any(axis=0)
    image = (left[:, :, used] * mapped[:, None, used]) @ right[:, used]
    unmoved = (mapped == values).all(axis=1)
    image[unmoved] = batch[unmoved]
    return image


def _divided_differences(values: Array, mapped: Array, slopes: Array) -> list[Array]:
    """(fᵢ − fⱼ) / (σᵢ − σⱼ), (fᵢ + fⱼ) / (σᵢ + σⱼ) and fᵢ / σᵢ, with the slope where they are 0 / 0."""
    s, f, slope = values[:, :, None], mapped[:, :, None], slopes[:, :, None]
    noise, between = 16 * EPS * s[:, :1], (slope + slope.mT) / 2

    def ratio(top: Array, bottom: Array, least: Array, limit: Array) -> Array:
        return np.divide(top, bottom, out=limit.astype(float), where=np.abs(bottom) > least).clip(0, 1)

    return [
        ratio(f - f.mT, s - s.mT, noise + EPS**0.5 * (f + f.mT), between),
        ratio(f + f.mT, s + s.mT, noise, between),
        ratio(f, s, noise, slope),
    ]


def bound_singular_values(cones: Builder, batch: AffineArray, p: float, bounds: Operand) -> None:
    """State that each matrix X of a batch has ‖σ(X)‖ₚ ≤ bound, for p = 1 or ∞, by [[U, X], [Xᵀ, V]] ⪰ 0."""
    count, m, n = batch.shape
    if p == 1:
        left, right = cones.symmetric(count, m), cones.symmetric(count, n)
        diagonals = [part[:, np.arange(k), np.arange(k)] for part, k in ((left, m), (right, n))]
        cones.nonnegative(2 * bounds - concatenate(diagonals).sum())
    else:
        tops = bounds[:, None, None] if isinstance(bounds, AffineArray) else np.full((count, 1, 1), bounds)
        left, right = tops * np.eye(m), tops * np.eye(n)
    cones.semidefinite(concatenate([concatenate([left, batch]), concatenate([batch.mT, right])], axis=1))


class _SchattenBall(Set):
    """Matrices whose singular values lie in a p-norm ball."""

    convex = _of_matrices = _keeps_symmetry = True
    _reducibility = 1.0
    _p: float

    def __init__(self, radius: Any) -> None:
        self._size = as_scalar(radius, f"radius of {type(self).__name__}", least=0, infinite=True)
        self._radius = self._size or math.inf

    def _accept(self, shape: Shape) -> None:
        require_matrix(shape, type(self).__name__)

    def _project(self, batch: Array) -> Array:
        left, values, right = svd(batch)
        return _rebuild(batch, left, values, project_ball(values, self._size, self._p), right)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        return spectral_map(batch, lambda values: linearize_ball(values, self._size, self._p))

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        return at.under_growth(self._size) if self._size else super()._in_argument(name, value, at)

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        values = svdvals(batch)
        return ball_support(batch, self._size, norms(values, dual_order(self._p)))

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        spectral = norms(svdvals(batch), self._p)
        size, length, multiplier = (norms(flat(part), 2) for part in (terms, lengths, y))
        return Violation(
            np.maximum(spectral - self._size, 0.0), self._size, size + spectral, length, multiplier
        )

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        if self._size < math.inf:
            bound_singular_values(cones, batch, self._p, self._size)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        norm = out.cp.normNuc if self._p == 1 else out.cp.sigma_max
        return [*out.at_most(out.cp.hstack([norm(matrix) for matrix in out.points()]), out.number("radius"))]


class NuclearBall(_SchattenBall):
    """{X : Σσᵢ(X) ≤ radius}, for the singular values σ."""

    _p = 1.0


class SpectralBall(_SchattenBall):
    """{X : max σᵢ(X) ≤ radius}, for the singular values σ."""

    _p = math.inf
