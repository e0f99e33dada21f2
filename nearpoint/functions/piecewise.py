"""Functions made of linear and quadratic pieces."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import Array
from nearpoint.core.traits import Traits
from nearpoint.errors import ModelError
from nearpoint.functions.base import Entrywise, Function
from nearpoint.sets import CappedSimplex
from nearpoint.sets.interface import (
    Derivative,
    Hooks,
    LowRank,
    block_rows,
    bound_norms,
    hooks,
    project_simplex,
)


class Max(Function):
    """maxᵢ uᵢ."""

    traits = Traits(needs_entries=True, homogeneous=True, monotone="up", facets=(1.0,), shared_bound=True)

    def values(self, rows: Array) -> Array:
        return rows.max(axis=1)

    def gradients(self, rows: Array) -> Array:
        return (np.arange(rows.shape[1]) == rows.argmax(axis=1)[:, None]).astype(float)

    def prox(self, rows: Array, steps: Array) -> Array:
        unit = np.where(steps > 0, steps, 1.0)[:, None]
        shares = project_simplex((rows - rows.max(axis=1, keepdims=True)) / unit, np.ones(len(rows)))
        return rows - steps[:, None] * shares

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image = self.prox(rows, steps)
        cut = (image < rows).astype(float)
        return image, LowRank(1 - cut.ravel(), block_rows(cut), 1 / np.maximum(cut.sum(axis=1), 1))

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.max(operand, axis=1)


class SumLargest(Function):
    """The sum of the k largest entries. A fraction of k takes that share of the next."""

    traits = Traits(needs_entries=True, homogeneous=True, monotone="up")
    data_count = 1

    def __init__(self, k: float) -> None:
        self.k = float(k)

    def _shares(self, run: int) -> Array:
        """Of the entries in rising order."""
        return np.clip(self.k - np.arange(run)[::-1], 0.0, 1.0)

    def values(self, rows: Array) -> Array:
        shares = self._shares(rows.shape[1])
        return np.sort(rows, axis=1)[:, shares > 0] @ shares[shares > 0]

    def gradients(self, rows: Array) -> Array:
        return self._shares(rows.shape[1])[np.argsort(np.argsort(rows, axis=1), axis=1)]

    def _subgradients(self, rows: Array, steps: Array) -> tuple[Hooks, Array]:
        """The set of them all, and the points whose projections on it the prox takes away."""
        level = np.partition(rows, at := max(rows.shape[1] - math.ceil(self.k), 0), axis=1)[:, at : at + 1]
        points = np.clip((rows - level) / np.where(steps > 0, steps, 1.0)[:, None], -2.0, 2.0)
        return hooks(CappedSimplex(min(self.k, rows.shape[1]), 1.0)), points

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        region, points = self._subgradients(rows, steps)
        return steps[:, None] * region.project(points)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        region, points = self._subgradients(rows, steps)
        shares = region.project(points)
        tied = 1.0 * ((shares > 0) & (shares < 1) & (steps[:, None] > 0))
        pooled = LowRank(1 - tied.ravel(), block_rows(tied), 1 / np.maximum(tied.sum(axis=1), 1))
        return rows - steps[:, None] * shares, pooled

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        level = cones.variables(len(rows))
        return min(self.k, rows.shape[1]) * level + Pos().epigraph(cones, rows - level[:, None])

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return run > 0 and 0 < data[0] < math.inf

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        rows = out.slices(operand, operand.shape[1:])
        return out.cp.hstack([out.cp.sum_largest(row, min(data[0], row.size)) for row in rows])


class Pos(Entrywise):
    """max(u, 0)."""

    traits = Traits(
        entrywise=True, infimum=0.0, homogeneous=True, is_loss=True, monotone="up", facets=(1.0, 0.0)
    )

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0.0)

    def gradients(self, rows: Array) -> Array:
        return (rows > 0).astype(float)

    def curvature(self, u: Array) -> Array:
        return np.where(u == 0, np.inf, 0.0)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return np.clip(rows, 0, steps[:, None])

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.pos(operand)


class Huber(Entrywise):
    """u² up to |u| = M, and linear beyond."""

    traits = Traits(entrywise=True, smooth=True, infimum=0.0, is_loss=True, monotone="outward")
    data_count, parametric = 1, True

    def __init__(self, threshold: float) -> None:
        if not self.suits(1, threshold):
            raise ModelError(f"M of huber is {threshold:g}; it must be positive and finite")
        self.threshold = float(threshold)
        self.traits = self.traits._replace(rounded=((2 * self.threshold, -2 * self.threshold), 2.0))

    def value(self, u: Array) -> Array:
        quadratic_part = np.minimum(np.abs(u), self.threshold)
        return quadratic_part * (2 * np.abs(u) - quadratic_part)

    def gradients(self, rows: Array) -> Array:
        return 2 * np.clip(rows, -self.threshold, self.threshold)

    def curvature(self, u: Array) -> Array:
        return 2.0 * (np.abs(u) <= self.threshold)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        s = np.clip(slopes, -2 * self.threshold, 2 * self.threshold)
        return s, s[:, 0] ** 2 / 4

    def prox(self, rows: Array, steps: Array) -> Array:
        quadratic_part = rows / (1 + 2 * steps[:, None])
        outer = rows - 2 * self.threshold * steps[:, None] * np.sign(rows)
        return np.where(np.abs(quadratic_part) <= self.threshold, quadratic_part, outer)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return steps[:, None] * self.gradients(rows / (1 + 2 * steps[:, None]))

    def in_datum(self, u: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        beyond = np.maximum(np.abs(u) - self.threshold, 0.0)
        return 2 * beyond, -2 * steps * np.sign(u * beyond)

    def _parts(self, cones: Builder, rows: AffineArray) -> tuple[AffineArray, AffineArray]:
        """w and a bound on 2M|u − w|. The value is the least w² + 2M|u − w|."""
        quadratic_part, rest = cones.variables(len(rows), 1), cones.variables(len(rows))
        bound_norms(cones, rows - quadratic_part, math.inf, rest)
        return quadratic_part, 2 * self.threshold * rest

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        (quadratic_part, linear), squares = self._parts(cones, rows), cones.variables(len(rows))
        cones.squares(quadratic_part, squares)
        return squares + linear

    def minimise(self, cones: Builder, rows: AffineArray, weights: Array) -> None:
        quadratic_part, linear = self._parts(cones, rows)
        cones.minimise_quadratic(quadratic_part, sp.diags_array(weights))
        cones.minimise(weights * linear)

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return 0 < data[0] < math.inf

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.huber(operand, data[0])
