"""Polyhedra whose projections take linear time: boxes, simplices and the monotone cone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import EPS, Array, Shape, as_array, as_scalar, largest, norm
from nearpoint.errors import ModelError
from nearpoint.maps import Matrix
from nearpoint.sets._base import Choices, Rows, Set
from nearpoint.sets._common import (
    bound_rows,
    dots,
    flat,
    is_symmetric,
    pair_rows,
    require_broadcast,
    require_vector,
    rows_between,
    spread,
    tangential,
)
from nearpoint.sets._derivative import Derivative, LowRank
from nearpoint.sets._knapsack import knapsack, project_simplex


class Box(Set):
    """{x : lower ≤ x ≤ upper}. The bounds broadcast to the point; an infinite one, or None, is no bound."""

    convex = polyhedral = separable = _unfolds = True
    _row_arguments = ((None, "lower", "upper"),)

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self._lower = as_array(-math.inf if lower is None else lower, "lower of Box", infinite=True)
        self._upper = as_array(math.inf if upper is None else upper, "upper of Box", infinite=True)
        try:
            low, high = np.broadcast_arrays(self._lower, self._upper)
        except ValueError:
            raise ModelError(
                f"lower of Box has shape {self._lower.shape} but upper has shape {self._upper.shape}; "
                "give both the shape of the point"
            ) from None
        empty = (low > high) | (low == math.inf) | (high == -math.inf)
        if empty.any():
            index = tuple(int(i) for i in np.argwhere(empty)[0])
            where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            raise ModelError(
                f"lower of Box is {low[index]:g} and upper is {high[index]:g}{where}, so no number lies "
                "between them; give lower <= upper"
            )
        self.cone = all(bool((np.isinf(side) | (side == 0)).all()) for side in (low, high))
        self._keeps_symmetry = is_symmetric(self._lower) and is_symmetric(self._upper)
        # A huge bound that stands for infinity must not count as data that cause rounding.
        self._extent = norm(np.clip(0.0, low, high))
        self._radius = largest(high / 2 - low / 2) or math.inf

    def _choices(self, shape: Shape) -> Choices:
        lower, upper = (np.broadcast_to(side, shape).reshape(1, -1) for side in (self._lower, self._upper))
        return Choices(lower, upper)

    def _accept(self, shape: Shape) -> None:
        require_broadcast(self._lower, shape, "lower of Box")
        require_broadcast(self._upper, shape, "upper of Box")

    def _project(self, batch: Array) -> Array:
        return batch.clip(self._lower, self._upper)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        free = (self._lower < batch) & (batch < self._upper)
        return self._project(batch), LowRank(free.ravel().astype(float))

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        corners = np.where(batch > 0, self._upper, self._lower)
        normals = batch * np.isfinite(corners)
        return normals, dots(flat(normals), flat(np.nan_to_num(corners, posinf=0.0, neginf=0.0)))

    def _rows(self, shape: Shape) -> list[Rows]:
        return [bound_rows(self._lower, self._upper, shape)]

    def _cvxpy_form(self, out: Any) -> list[Any]:
        floors = out.at_most(out.each("lower"), out.rows) if out.is_given("lower") else []
        return [*floors, *(out.at_most(out.rows, out.each("upper")) if out.is_given("upper") else [])]


def _budget_rows(total: float, upper: Array | float, shape: Shape) -> list[Rows]:
    return [bound_rows(0.0, upper, shape), rows_between(Matrix(np.ones((1, math.prod(shape)))), total, total)]


def _cvxpy_budget(out: Any) -> list[Any]:
    return [out.cp.sum(out.rows, axis=1) == out.number("total"), out.rows >= 0]


def _centering(free: Array) -> LowRank:
    """The projector that removes the mean of each point's free entries and zeroes the others."""
    mask = flat(free).astype(float)
    return tangential(mask, mask)


class Simplex(Set):
    """{x : x ≥ 0, Σx = total}, over all the entries of a point."""

    convex = polyhedral = _unfolds = _keeps_symmetry = True
    _row_arguments = ((None, None, None), (None, "total", "total"))

    def __init__(self, total: Any = 1) -> None:
        self._total = as_scalar(total, "total of Simplex", least=0)
        self._extent, self._radius = self._total, self._total or math.inf

    def _accept(self, shape: Shape) -> None:
        if 0 in shape and self._total:
            raise ModelError(
                f"total of Simplex is {self._total:g} but the point has shape {shape}; give it some entries"
            )

    def _project(self, batch: Array) -> Array:
        return project_simplex(flat(batch), np.full(len(batch), self._total)).reshape(batch.shape)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image = self._project(batch)
        return image, _centering(image > 0)

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        return batch, self._total * flat(batch).max(axis=1) if batch.size else np.zeros(len(batch))

    def _rows(self, shape: Shape) -> list[Rows]:
        return _budget_rows(self._total, math.inf, shape)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return _cvxpy_budget(out)


class CappedSimplex(Set):
    """{x : 0 ≤ x ≤ upper, Σx = total}, over all the entries of a point, to which `upper` broadcasts."""

    convex = polyhedral = _unfolds = True
    _row_arguments = ((None, None, "upper"), (None, "total", "total"))

    def __init__(self, total: Any, upper: Any) -> None:
        self._total = as_scalar(total, "total of CappedSimplex", least=0)
        self._upper = as_array(upper, "upper of CappedSimplex", infinite=True)
        if (self._upper < 0).any():
            raise ModelError(f"upper of CappedSimplex holds {self._upper.min():g}; it must be at least 0")
        self._keeps_symmetry = is_symmetric(self._upper)
        self._extent, self._radius = self._total, self._total or math.inf

    def _accept(self, shape: Shape) -> None:
        require_broadcast(self._upper, shape, "upper of CappedSimplex")
        room = float(np.broadcast_to(self._upper, shape).sum())
        if room < self._total * (1 - 64 * EPS):
            raise ModelError(
                f"total of CappedSimplex is {self._total:g}, but upper adds up to only {room:g} over a "
                f"point of shape {shape}; lower total or raise upper"
            )

    def _project(self, batch: Array) -> Array:
        pointers = math.prod(batch.shape[1:]) * np.arange(len(batch) + 1)
        upper, columns = spread(self._upper, batch.shape), np.arange(batch.size)
        image, _ = knapsack(batch.ravel(), 0.0, upper, pointers, columns, 1.0, self._total, self._total)
        return image.reshape(batch.shape)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image = self._project(batch)
        return image, _centering((image > 0) & (image < self._upper))

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        """The total goes to the largest entries first."""
        order = np.argsort(-flat(batch), axis=1)
        spent = np.minimum(spread(self._upper, batch.shape[1:])[order].cumsum(axis=1), self._total)
        return batch, dots(np.take_along_axis(flat(batch), order, 1), np.diff(spent, axis=1, prepend=0.0))

    def _rows(self, shape: Shape) -> list[Rows]:
        return _budget_rows(self._total, self._upper, shape)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return [*_cvxpy_budget(out), *out.at_most(out.rows, out.each("upper"))]


class Monotone(Set):
    """{x : x₀ ≤ x₁ ≤ … ≤ xₙ₋₁}, the nondecreasing vectors."""

    convex = polyhedral = cone = True

    def _accept(self, shape: Shape) -> None:
        require_vector(shape, "Monotone")

    def _project(self, batch: Array) -> Array:
        from scipy.optimize import isotonic_regression

        if batch.size == 0:
            return batch.copy()
        fits = [isotonic_regression(point).x for point in batch]
        return fits[0][None] if len(fits) == 1 else np.array(fits)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        """The derivative takes the mean over each run of pooled entries."""
        image = self._project(batch)
        starts = np.diff(image, axis=1, prepend=-math.inf) > 0
        lengths = np.diff(np.flatnonzero(starts), append=image.size)
        alone, pools = np.repeat(lengths == 1, lengths), lengths[lengths > 1]
        entries = (np.ones(pools.sum()), np.flatnonzero(~alone), np.concatenate([[0], np.cumsum(pools)]))
        vectors = sp.csr_array(entries, shape=(len(pools), image.size))
        return image, LowRank(alone.astype(float), vectors, 1 / pools)

    def _rows(self, shape: Shape) -> list[Rows]:
        earlier = np.arange(shape[0] - 1)
        return [rows_between(pair_rows(earlier, earlier + 1, -1.0, shape[0]), -math.inf, 0.0)]
