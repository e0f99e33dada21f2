"""A positive semidefinite quadratic form as a function with a prox."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from nearpoint.data import EPS, Array
from nearpoint.functions.catalogue import Function
from nearpoint.maps import Gather, LinearMap
from nearpoint.numerics.conjugate_gradients import conjugate_gradients
from nearpoint.sets._derivative import Derivative, Implicit, LowRank

EIGEN_SIDE = 1500  # past this, an eigendecomposition of a sparse matrix costs more than CG solves do


class QuadraticForm(Function):
    """uᵀ P u for a symmetric P."""

    template, smooth, monotone = "quad_form({})", True, None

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
        spectrum, basis = np.linalg.eigh(self.matrix.dense())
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
