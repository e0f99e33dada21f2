"""Balls and cones of the entrywise p-norms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder, Operand
from nearpoint.core.data import LONG_VECTOR, Array, Shape, as_array, as_scalar, norm
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap, Matrix
from nearpoint.sets._base import Rows, Set, Violation
from nearpoint.sets._common import (
    block_rows,
    bound_rows,
    dots,
    flat,
    is_symmetric,
    pair_rows,
    quotient,
    require_broadcast,
    require_vector,
    rows_between,
    spread,
    spreading,
    tangential,
)
from nearpoint.sets._derivative import Derivative, LowRank, Projected
from nearpoint.sets._knapsack import project_simplex
from nearpoint.sets._pnorm import shrink

SAFE_LENGTH = 1e140  # squares between its reciprocal and it neither overflow nor lose digits


def parse_order(p: Any, what: str) -> float:
    """The order of a norm, from a number that is at least 1 or from "inf"."""
    if not isinstance(p, str):
        return as_scalar(p, what, least=1, infinite=True)
    if p.lower() != "inf":
        raise ModelError(f'{what} is {p!r}; give a number that is at least 1, or "inf"')
    return math.inf


def dual_order(p: float) -> float:
    """The q with 1/p + 1/q = 1."""
    return math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)


def norms(rows: Array, p: float) -> Array:
    """The p-norm of each row, with no overflow or underflow on the way."""
    if p == 1 and rows.shape[1] > LONG_VECTOR:  # in pieces, so that a long row is not copied
        return sum(norms(rows[:, k : k + LONG_VECTOR], 1) for k in range(0, rows.shape[1], LONG_VECTOR))
    if p == 1:
        return np.abs(rows[:, 0]) if rows.shape[1] == 1 else np.abs(rows).sum(axis=1)
    if p != 2:
        return _scaled_norms(rows, p)
    lengths = np.sqrt(dots(rows, rows))
    unsafe = (lengths < 1 / SAFE_LENGTH) | (lengths > SAFE_LENGTH)
    if unsafe.any() and (extreme := rows.compress(unsafe, axis=0)).any():  # most often they are all 0
        lengths[unsafe] = _scaled_norms(extreme, p)
    return lengths


def _scaled_norms(rows: Array, p: float) -> Array:
    sizes = np.abs(rows)
    top = sizes.max(axis=1, initial=0.0)
    if p == math.inf:
        return top
    return top * (quotient(sizes, top[:, None]) ** p).sum(axis=1) ** (1 / p)


def project_ball(rows: Array, radii: Array, p: float) -> Array:
    """Project each row of a (k, d) array on the p-norm ball about 0 with that row's radius."""
    if np.shape(radii) != rows.shape[:1]:
        radii = spread(radii, rows.shape[:1])
    if p == 1:
        return project_simplex(rows, radii, signed=True)
    if p == math.inf:
        return np.clip(rows, -radii[:, None], radii[:, None])
    if p == 2:
        if len(rows) == 1 and 1 / SAFE_LENGTH < (length := math.sqrt(np.vdot(rows, rows))) < SAFE_LENGTH:
            return rows * min(float(radii[0]) / length, 1.0)  # a sweep's usual call, without array overhead
        lengths = norms(rows, 2)
        return rows * np.divide(radii, lengths, out=np.ones(len(rows)), where=lengths > radii)[:, None]
    return shrink(rows, radii, p, cone=False)[0]


def linearize_ball(rows: Array, radii: Array, p: float) -> tuple[Array, LowRank]:
    """`project_ball`, and its derivative with respect to the rows."""
    radii = spread(radii, rows.shape[:1])
    image = project_ball(rows, radii, p)
    return image, tangential(*_boundary(rows, image, radii, p))


def _boundary(rows: Array, image: Array, radii: Array, p: float) -> tuple[Array, Array]:
    """The scales and normals that `tangential` needs, for rows and their projections on balls."""
    outside = (rows != image).any(axis=1)[:, None]
    if p == math.inf:
        scales, normals = (rows == image).astype(float), np.zeros(rows.shape)
    elif p == 1:
        scales, normals = (image != 0).astype(float), np.sign(image)
    else:
        kept = np.abs(image)
        scales = quotient(kept, kept + (p - 1) * np.maximum(np.abs(rows) - kept, 0))
        # At a zero entry the sphere's curvature is infinite below p = 2, and 0 above it.
        at_zero = quotient(radii, norms(rows, 2))[:, None] if p == 2 else float(p > 2)
        scales = np.where(kept == 0, at_zero, scales)
        normals = np.sign(image) * np.minimum(quotient(kept, radii[:, None]), 1) ** (p - 1)
    return np.where(outside, scales, 1.0) * (radii > 0)[:, None], normals * outside


def bound_norms(cones: Builder, rows: AffineArray, p: float, bounds: Operand) -> None:
    """State that ‖row‖ₚ ≤ bound for each row of a (k, d) array."""
    if p == 2:
        cones.second_order(rows, bounds)
        return
    shares = tops = bounds[:, None] if isinstance(bounds, AffineArray) else bounds
    if p < math.inf:
        shares = cones.variables(*rows.shape)
        cones.nonnegative(bounds - shares.sum())
    if p in (1, math.inf):
        cones.nonnegative(shares - rows)
        cones.nonnegative(shares + rows)
    else:  # |xᵢ|ᵖ ≤ shareᵢ · tᵖ⁻¹
        cones.power(shares, tops, rows, 1 / p)


def ball_support(batch: Array, radius: float, dual_norms: Array) -> tuple[Array, Array]:
    """`Set._support_function` for a ball about 0."""
    return (batch, radius * dual_norms) if radius < math.inf else (0 * batch, np.zeros(len(batch)))


def _absolute_rows(entries: Array, caps: Array, center: Array | float, width: int) -> list[Rows]:
    """|x[entries] − center| ≤ x[caps]."""
    return [
        rows_between(pair_rows(entries, caps, -1.0, width), -math.inf, center),
        rows_between(pair_rows(entries, caps, 1.0, width), center, math.inf),
    ]


class Ball(Set):
    """{x : ‖x − center‖ₚ ≤ radius}, for p ≥ 1 or "inf". The norm is entrywise, whatever the shape."""

    convex = True

    def __init__(self, center: Any = 0, radius: Any = 1, p: Any = 2) -> None:
        self._center = as_array(center, "center of Ball")
        self._size = as_scalar(radius, "radius of Ball", least=0, infinite=True)
        self._p = parse_order(p, "p of Ball")
        self._norm, self.euclidean = self._p, self._p == 2
        self._centered = not self._center.any()
        self.polyhedral = self._p in (1, math.inf)
        self.separable = self._unfolds = self._p == math.inf
        self._keeps_symmetry = is_symmetric(self._center)
        self._extent, self._radius = norm(self._center), self._size or math.inf
        self._reducibility = min(self._p - 1, 1.0)

    def _accept(self, shape: Shape) -> None:
        require_broadcast(self._center, shape, "center of Ball")

    def _offsets(self, batch: Array) -> tuple[Array, Array]:
        return flat(batch if self._centered else batch - self._center), np.full(len(batch), self._size)

    def _restore(self, batch: Array, offsets: Array, image: Array) -> Array:
        if self._centered:
            return image.reshape(batch.shape)
        # An entry that did not move must not pick up the rounding of the two shifts.
        unmoved = (image == offsets).reshape(batch.shape)
        return np.where(unmoved, batch, image.reshape(batch.shape) + self._center)

    def _project(self, batch: Array) -> Array:
        offsets, radii = self._offsets(batch)
        return self._restore(batch, offsets, project_ball(offsets, radii, self._p))

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        offsets, radii = self._offsets(batch)
        image, derivative = linearize_ball(offsets, radii, self._p)
        return self._restore(batch, offsets, image), derivative

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        if name == "center":
            return at.under_shift(spreading(value, at.batch.shape))
        if name == "radius" and self._size:
            return at.under_growth(self._size, self._center)
        return super()._in_argument(name, value, at)

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        normals, reach = ball_support(batch, self._size, norms(flat(batch), dual_order(self._p)))
        return normals, reach if self._centered else reach + flat(normals) @ spread(
            self._center, batch.shape[1:]
        )

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        excess = np.maximum(norms(self._offsets(batch)[0], self._p) - self._size, 0.0)
        sizes = norms(flat(terms if self._centered else terms + np.abs(self._center)), self._p)
        return Violation(
            excess, self._size, sizes, norms(flat(lengths), self._p), norms(flat(y), dual_order(self._p))
        )

    def _rows(self, shape: Shape) -> list[Rows] | None:
        if self._p == math.inf:
            return [bound_rows(self._center - self._size, self._center + self._size, shape)]
        if self._p != 1:
            return None
        n = math.prod(shape)
        entries, total = np.arange(n), Matrix(np.repeat([[0.0, 1.0]], n, axis=1))
        return [
            *_absolute_rows(entries, n + entries, spread(self._center, shape), 2 * n),
            rows_between(total, -math.inf, self._size),
        ]

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        if self._size < math.inf:
            bound_norms(cones, (batch - self._center).reshape(*flat(batch.offset).shape), self._p, self._size)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        lengths = out.norms(out.rows - out.each("center"), parse_order(out.present("p"), "p"))
        return [*out.at_most(lengths, out.number("radius"))]


class NormCone(Set):
    """{(x, t) : ‖x‖ₚ ≤ t}, for p ≥ 1 or "inf". The bound t is the last entry of the vector."""

    convex = cone = True

    def __init__(self, p: Any = 2) -> None:
        self._p = parse_order(p, "p of NormCone")
        self.polyhedral, self._unfolds = self._p in (1, math.inf), self._p == math.inf
        self._norm, self.euclidean = self._p, self._p == 2
        self._reducibility = min(self._p - 1, 1.0)

    def _accept(self, shape: Shape) -> None:
        require_vector(shape, "NormCone")
        if shape == (0,):
            raise ModelError("the point of NormCone has shape (0,); it needs a last entry for the bound")

    def _project(self, batch: Array) -> Array:
        rows, bounds = batch[:, :-1], batch[:, -1]
        if self._p == 2:
            heights = np.maximum(np.maximum(norms(rows, 2) / 2 + bounds / 2, bounds), 0)
            image = project_ball(rows, heights, 2)
        elif self._p == math.inf:
            heights = _level(rows, bounds)
            image = project_ball(rows, heights, math.inf)
        elif self._p == 1:
            heights = bounds + _level(rows, -bounds)
            image = project_ball(rows, heights, 1)
        else:
            image, heights = shrink(rows, bounds, self._p, cone=True)
        return np.column_stack([image, heights])

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        """The derivative for the ball of the image's height, plus w wᵀ / c for the change of height."""
        image = self._project(batch)
        rows, kept, heights = batch[:, :-1], image[:, :-1], image[:, -1]
        scales, normals = _boundary(rows, kept, heights, self._p)
        if self._p == math.inf:
            growth = np.sign(rows - kept)
            gram = 1 + dots(growth, growth)
        else:
            curvature = dots(scales * normals, normals)
            growth = quotient(scales * normals, curvature[:, None])
            gram = 1 + quotient(dots(growth, kept), heights)
        zeros, lifted = np.zeros(len(batch)), heights > 0
        ball = tangential(np.column_stack([scales, zeros]), np.column_stack([normals, zeros]))
        vectors, weights = block_rows(np.column_stack([growth, zeros + 1]))[lifted], 1 / gram[lifted]
        if ball.vectors is not None and ball.weights is not None:
            vectors = sp.vstack([ball.vectors, vectors], format="csr")
            weights = np.concatenate([ball.weights, weights])
        return image, LowRank(ball.diagonal, vectors, weights)

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        size, length = (norms(part[:, :-1], self._p) + part[:, -1] for part in (terms, lengths))
        excess = np.maximum(norms(batch[:, :-1], self._p) - batch[:, -1], 0.0)
        return Violation(excess, np.abs(batch[:, -1]), size, length, np.abs(y[:, -1]))

    def _rows(self, shape: Shape) -> list[Rows] | None:
        if not self.polyhedral:
            return None
        n = shape[0] - 1
        entries = np.arange(n)
        if self._p == math.inf and n:
            return _absolute_rows(entries, np.full(n, n), 0.0, n + 1)
        total = Matrix(np.repeat([[0.0, -1.0, 1.0]], [n, 1, n], axis=1))
        return [
            *_absolute_rows(entries, n + 1 + entries, 0.0, 2 * n + 1),
            rows_between(total, -math.inf, 0.0),
        ]

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        bound_norms(cones, batch[:, :-1], self._p if batch.shape[1] > 1 else 1, batch[:, -1])

    def _cvxpy_form(self, out: Any) -> list[Any]:
        rows, p = out.rows, parse_order(out.present("p"), "p")
        return [out.norms(rows[:, :-1], p) <= rows[:, -1] if rows.shape[1] > 1 else rows >= 0]


def _level(rows: Array, offsets: Array) -> Array:
    """The root t of Σ max(|row| − t, 0) = t − offset, or 0 if that is negative."""
    terms = np.column_stack([offsets, np.sort(np.abs(rows), axis=1)[:, ::-1]])
    return (np.cumsum(terms, axis=1) / np.arange(1, terms.shape[1] + 1)).max(axis=1, initial=0.0)
