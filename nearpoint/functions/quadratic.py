"""Sums of squares, and positive semidefinite quadratic forms."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import EPS, Array, SparseArray
from nearpoint.core.traits import Traits
from nearpoint.functions.base import Function
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.dense import eigh
from nearpoint.linalg.sparse import unpivoted_factors
from nearpoint.maps import Gather, LinearMap
from nearpoint.sets.interface import Derivative, Implicit, LowRank

EIGEN_SIDE = 1500  # past this, an eigendecomposition of a sparse matrix costs more than CG solves do


class SumSquares(Function):
    """‖u‖²."""

    traits = Traits(smooth=True, infimum=0.0, is_loss=True, monotone="outward", is_square=True)

    def values(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows, rows)

    def gradients(self, rows: Array) -> Array:
        return 2 * rows

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        return slopes, self.values(slopes) / 4

    def dual_radius(self, rows: Array, slopes: Array, budget: Array) -> Array:
        return 2 * np.sqrt(budget)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows / (1 + 2 * steps[:, None])

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        return self.prox(rows, steps), LowRank(np.repeat(1 / (1 + 2 * steps), rows.shape[1]))

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        cones.squares(rows, bounds)
        return bounds

    def minimise(self, cones: Builder, rows: AffineArray, weights: Array) -> None:
        cones.minimise_quadratic(rows, sp.diags_array(np.repeat(weights, rows.shape[1])))

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        cp = out.cp
        return cp.sum_squares(operand) if operand.shape[0] == 1 else cp.sum(cp.square(operand), axis=1)


class Square(SumSquares):
    """u²."""

    traits = Traits(
        entrywise=True, smooth=True, infimum=0.0, is_loss=True, monotone="outward", is_square=True
    )

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.square(operand)


class QuadraticForm(Function):
    """uᵀ P u for a symmetric P."""

    traits = Traits(smooth=True, infimum=0.0)

    def __init__(self, matrix: LinearMap) -> None:
        self.matrix = matrix

    @property
    def key(self) -> Hashable:
        return id(self.matrix)

    @cached_property
    def _eigen(self) -> tuple[Array, Array | None] | None:
        if isinstance(self.matrix, Gather):
            return self.matrix.weights, None
        if self.matrix.kind != "dense" and (self.matrix.shape[0] > EIGEN_SIDE or not self.matrix.explicit):
            return None
        spectrum, basis = eigh(self.matrix.dense())
        return np.maximum(spectrum, 0.0), basis

    def values(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows, self.gradients(rows)) / 2

    def gradients(self, rows: Array) -> Array:
        return 2 * self.matrix.matmat(rows.T).T

    def prox(self, rows: Array, steps: Array) -> Array:
        if self._eigen is None:
            return np.array([self._solve(row, step) for row, step in zip(rows, steps)])
        spectrum, basis = self._eigen
        shrink = 1 + 2 * steps[:, None] * spectrum
        return rows / shrink if basis is None else ((rows @ basis) / shrink) @ basis.T

    def _solve(self, row: Array, step: float) -> Array:
        return conjugate_gradients(lambda z: z + 2 * step * self.matrix.matvec(z), row, 4 * EPS, 10_000)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        if isinstance(self.matrix, Gather):
            return self.prox(rows, steps), LowRank(self.prox(np.ones_like(rows), steps).ravel())
        return self.prox(rows, steps), Implicit(lambda d: self.prox(d.reshape(rows.shape), steps).ravel())

    @property
    def has_conic_form(self) -> bool:
        return self.matrix.explicit

    def _root(self) -> Array | SparseArray:
        """An R with R Rᵀ = P, to rounding."""
        if self._eigen is not None:
            spectrum, basis = self._eigen
            return (
                sp.diags_array(np.sqrt(spectrum))
                if basis is None
                else (basis * np.sqrt(spectrum))[:, spectrum > 0]
            )
        diagonal = self.matrix.sparse.diagonal()
        # The shift is just above the factorisation's rounding, and lets a singular matrix through.
        shift = len(diagonal) * EPS * diagonal + (diagonal == 0)
        while (factors := unpivoted_factors(self.matrix.sparse + sp.diags_array(shift))) is None:
            shift = 4 * shift
        root = factors.L @ sp.diags_array(np.sqrt(np.maximum(factors.U.diagonal(), 0.0)))
        return sp.diags_array(np.sign(diagonal)) @ sp.csr_array(root)[factors.perm_c]

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        return SumSquares().epigraph(cones, rows @ self._root())

    def minimise(self, cones: Builder, rows: AffineArray, weights: Array) -> None:
        cones.minimise_quadratic(rows, sp.kron(sp.diags_array(weights), self.matrix.sparse, format="csr"))
