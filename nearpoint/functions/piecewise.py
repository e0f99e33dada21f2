"""Functions made of linear and quadratic pieces."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.cones import AffineArray, Builder
from nearpoint.data import Array
from nearpoint.errors import ModelError
from nearpoint.functions.base import Entrywise, Function
from nearpoint.sets.interface import (
    Derivative,
    LowRank,
    bound_norms,
    project_simplex,
)


class Max(Function, saved="max"):
    """maxᵢ uᵢ."""

    template, latex = "max({})", r"\max(#1)"
    monotone, facets, shared_bound = "up", (1.0,), True
    homogeneous = True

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
        pointers = rows.shape[1] * np.arange(len(rows) + 1)
        vectors = sp.csr_array((cut.flatten(), np.arange(cut.size), pointers), shape=(len(rows), cut.size))
        vectors.eliminate_zeros()
        return image, LowRank(1 - cut.ravel(), vectors, 1 / np.maximum(cut.sum(axis=1), 1))

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return run > 0

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.max(operand, axis=1)


class Pos(Entrywise, saved="pos"):
    """max(u, 0)."""

    template, latex = "pos({})", r"\max(#1, 0)"
    monotone, infimum, is_loss, smooth, facets = "up", 0.0, True, False, (1.0, 0.0)
    homogeneous = True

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


class Huber(Entrywise, saved="huber"):
    """u² up to |u| = M, and linear beyond."""

    template, data_count, parametric = "huber({}, {})", 1, True
    monotone, infimum, is_loss = "outward", 0.0, True

    def __init__(self, threshold: float) -> None:
        if not self.suits(1, threshold):
            raise ModelError(f"M of huber is {threshold:g}; it must be positive and finite")
        self.threshold = float(threshold)
        self.rounded = ((2 * self.threshold, -2 * self.threshold), 2.0)

    def value(self, u: Array) -> Array:
        inner = np.minimum(np.abs(u), self.threshold)
        return inner * (2 * np.abs(u) - inner)

    def gradients(self, rows: Array) -> Array:
        return 2 * np.clip(rows, -self.threshold, self.threshold)

    def curvature(self, u: Array) -> Array:
        return 2.0 * (np.abs(u) <= self.threshold)

    def prox(self, rows: Array, steps: Array) -> Array:
        inner = rows / (1 + 2 * steps[:, None])
        outer = rows - 2 * self.threshold * steps[:, None] * np.sign(rows)
        return np.where(np.abs(inner) <= self.threshold, inner, outer)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return steps[:, None] * self.gradients(rows / (1 + 2 * steps[:, None]))

    def _parts(self, cones: Builder, rows: AffineArray) -> tuple[AffineArray, AffineArray]:
        """w and a bound on 2M|u − w|. The value is the least w² + 2M|u − w|."""
        inner, rest = cones.variables(len(rows), 1), cones.variables(len(rows))
        bound_norms(cones, rows - inner, math.inf, rest)
        return inner, 2 * self.threshold * rest

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        (inner, linear), squares = self._parts(cones, rows), cones.variables(len(rows))
        cones.squares(inner, squares)
        return squares + linear

    def minimise(self, cones: Builder, rows: AffineArray, weights: Array) -> None:
        inner, linear = self._parts(cones, rows)
        cones.minimise_quadratic(inner, sp.diags_array(weights))
        cones.minimise(weights * linear)

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return 0 < data[0] < math.inf

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.huber(operand, data[0])
