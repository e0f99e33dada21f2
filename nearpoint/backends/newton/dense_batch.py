"""Many small projections at once, so that each call of NumPy serves them all.

Small polyhedra go to DAQP. The rest take semismooth Newton steps on the dual, with u(y) = clip(target − Rᵀy),
each projected on the multipliers' cone and shortened until the dual improves. Nothing is sure to converge: the
answers are proposals, and a problem whose proposal fails its check is solved alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import EPS, TINY, Array, SparseArray, last_norms
from nearpoint.core.forms import Stack
from nearpoint.linalg.least_distance import least_distance

STEPS, TRIALS, SHORTENING = 60, 8, 0.3  # Newton steps; and lengths of each, with their ratio
CONVERGED, ROUNDED = 8 * EPS, 1e-12  # relative residuals: a final one, and one that is if it stays
RIDGE, LEAST_RIDGE = 1e-2, 1e-12  # the first times the relative residual, and enough for dependent rows
RELIEF = 10  # a full step divides the ridge by this
FEW_ROWS = 24  # inequalities, among which it is not worth picking the active ones
SPARSE = 0.02  # the share of all products of two rows' entries up to which the Newton matrix adds only those


class Proposal(NamedTuple):
    u: Array
    y: Array
    history: list[Array]  # for each step, each problem's relative error; −1 once it has ended


def by_pivots(stack: Stack) -> Proposal:
    """For rows alone, with no box."""
    lower = np.where(np.arange(stack.offsets.shape[1]) < stack.equations, -stack.offsets, -np.inf)
    rows = stack.rows[0] if len(stack.rows) == 1 else stack.rows
    u, y = least_distance(stack.target, rows, lower, -stack.offsets)
    return Proposal(u, stack.normals(y), [np.zeros(len(u))])


class _Point(NamedTuple):
    y: Array
    u: Array
    image: Array
    residual: Array  # of y = the normal part of image + y
    error: Array
    dual: Array


def _at(stack: Stack, y: Array) -> _Point:
    u = stack.target - stack.adjoint(y)
    if stack.lower is not None:
        np.minimum(np.maximum(u, stack.lower, out=u), stack.upper, out=u)
    image, move = stack.image(u) + stack.offsets, u - stack.target
    residual = stack.normals(image + y) - y
    dual = np.vecdot(move, move) / 2 + np.vecdot(y, image)
    return _Point(y, u, image, residual, last_norms(residual), dual)


def by_newton(stack: Stack) -> Proposal:
    point, pairs = _at(stack, np.zeros(stack.offsets.shape)), pairs_of(stack)
    found, items = Proposal(point.u.copy(), point.y.copy(), []), np.arange(len(point.y))
    first, damping, before = point.error + TINY, np.ones(len(items)), np.full(len(items), np.inf)
    for _ in range(STEPS):
        size = np.sqrt(np.vecdot(point.u, point.u) + np.vecdot(point.y, point.y))
        found.history.append(np.full(len(found.u), -1.0))
        found.history[-1][items] = point.error / (size + TINY)
        going = point.error > np.where(point.error < before / 2, CONVERGED, ROUNDED) * size
        if not going.all():
            stack, point = stack.some(going), _Point(*(part[going] for part in point))
            items, first, damping = items[going], first[going], damping[going]
        if not len(items) or limits.is_over():
            break
        before, ridge = point.error, damping * RIDGE * np.minimum(point.error / first, 1.0) + LEAST_RIDGE
        kkt = DenseKkt(stack, point.u, point.image + point.y, ridge, pairs)
        point, lengths = _search(stack, point, kkt.solve(0.0, point.residual))
        damping = np.clip(np.where(lengths < 1, damping / lengths, damping / RELIEF), 1e-6, 1e8)
        found.u[items], found.y[items] = point.u, point.y
    return found


def _search(stack: Stack, old: _Point, direction: Array) -> tuple[_Point, Array]:
    """Near the answer the dual's rise is lost in rounding, so there a smaller residual will do."""
    new, lengths = _at(stack, stack.normals(old.y + direction)), np.ones(len(direction))
    for trial in range(TRIALS + 1):
        gain = new.dual - old.dual
        is_level = (gain >= -ROUNDED * np.abs(old.dual)) & (new.error < old.error)
        if not len(short := np.flatnonzero(~((gain > 0) | is_level))):
            break
        lengths[short] *= SHORTENING
        moves = lengths[short, None] * (direction if trial < TRIALS else old.residual)[short]
        for whole, part in zip(
            new, _at(shortened := stack.some(short), shortened.normals(old.y[short] + moves))
        ):
            whole[short] = part
    return new, lengths


def pairs_of(stack: Stack) -> SparseArray | None:
    """For shared sparse rows over a box: the map from a mask of the columns to the Gram matrix over those."""
    if stack.lower is None or len(stack.rows) > 1:
        return None
    height, counts = stack.rows.shape[1], np.count_nonzero(stack.rows[0], axis=0)
    if counts @ counts >= SPARSE * height**2 * len(counts):
        return None
    columns, rows = np.nonzero(stack.rows[0].T)
    values, repeats = stack.rows[0][rows, columns], counts[columns]
    one = np.repeat(np.arange(len(rows)), repeats)
    other = np.arange(len(one)) + np.repeat(
        (np.cumsum(counts) - counts)[columns] - np.cumsum(repeats) + repeats, repeats
    )
    entries = (values[one] * values[other], height * rows[one] + rows[other], np.r_[0, np.cumsum(counts**2)])
    return sp.csc_array(entries, shape=(height**2, len(counts)))


class DenseKkt:
    """The linearised KKT conditions at u, where D is the derivative of the normal part at the `points`.

    For a gradient g and a residual r: the move is d = g − Rᵀη on the free entries, with D (R d + η) − η + r = 0.
    """

    def __init__(
        self, stack: Stack, u: Array, points: Array, ridge: Array, pairs: SparseArray | None
    ) -> None:
        self.stack, (count, height) = stack, points.shape
        self.free = np.ones((1, 1)) if stack.lower is None else 1.0 * ((stack.lower < u) & (u < stack.upper))
        signed = stack.signed
        self.held = np.ones(points.shape)
        self.held[:, signed] = points[:, signed] > 0
        self.blocks = [_cone_derivative(cone) for cone in stack.in_cones(points)]
        self.live, self.reduced = None, stack
        if pairs is None and stack.inequalities > FEW_ROWS:
            dropped = stack.inequalities - int(self.held[:, signed].sum(axis=1).max())
            order = np.tile(np.arange(height), (count, 1))
            order[:, signed] = signed.start + np.argsort(-self.held[:, signed], axis=1, kind="stable")
            self.live = (
                np.arange(count)[:, None],
                np.delete(order, slice(signed.stop - dropped, signed.stop), 1),
            )
            rows = stack.rows[self.live] if len(stack.rows) > 1 else stack.rows[0][self.live[1]]
            self.reduced = stack._replace(rows=rows, inequalities=stack.inequalities - dropped)
        rows = self.reduced.rows
        if pairs is not None:
            matrix = np.ascontiguousarray((pairs @ self.free.T).T).reshape(count, height, height)
        else:
            matrix = (rows if stack.lower is None else rows * self.free[:, None]) @ rows.mT
        eye = np.eye(rows.shape[1])
        matrix = (matrix + (ridge - 1)[:, None, None] * eye) * self._some(self.held)[:, :, None]
        for block, cone in zip(self.blocks, self.reduced.in_cones(matrix)):
            cone[...] = block @ cone
        self.matrix = matrix + eye

    def _some(self, entries: Array) -> Array:
        return entries if self.live is None else entries[self.live]

    def residual(self, gradient: Array, right: Array, change: Array) -> Array:
        stack = self.stack
        total = (stack.image(self.free * (gradient - stack.adjoint(change))) + change) * self.held
        for block, cone in zip(self.blocks, stack.in_cones(total)):
            cone[...] = (block @ cone[..., None])[..., 0]
        return total - change + right

    def solve(self, gradient: Array, right: Array) -> Array:
        """η, as far as the ridge lets it be right."""
        change = right * (1 - self.held)
        left = self._some(self.residual(gradient, right, change))[:, :, None]
        try:
            step = np.linalg.solve(self.matrix, left)[:, :, 0]
        except np.linalg.LinAlgError:
            step = (np.linalg.pinv(np.nan_to_num(self.matrix)) @ left)[:, :, 0]
        change[... if self.live is None else self.live] += step
        return change


def _cone_derivative(points: Array) -> Array:
    """Of the projection on the polar of a second-order cone, as a matrix for each point."""
    length = last_norms(points[..., :-1])[..., None] + TINY
    height = points[..., -1:]
    share, unit = np.clip((1 - height / length) / 2, 0.0, 1.0), points / length
    unit[..., -1] = 0.0
    ray, last = unit.copy(), np.eye(points.shape[-1])[-1]
    ray[..., -1] = -1.0
    across = unit[..., :, None] * unit[..., None, :] + np.outer(last, last)
    turn = ray[..., :, None] * ray[..., None, :] / 2 - share[..., None] * across
    return share[..., None] * np.eye(len(last)) + turn * (np.abs(height) < length)[..., None]
