"""Least-norm solutions of linear equations whose rows have unit length and may be dependent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import EPS, Array, as_array, norm
from nearpoint.errors import ModelError
from nearpoint.linalg.dense import svd
from nearpoint.linalg.sparse import symmetric_factors
from nearpoint.maps import LinearMap, Matrix, Outside, as_map, compose, diagonal
from nearpoint.sets._common import spread
from nearpoint.sets._derivative import Derivative, Implicit, LowRank

DENSE_WORK = 3e7  # m·n·min(m, n) up to which a sparse matrix is decomposed as a dense one
FIRST_TRY = 200  # LSMR steps on a sparse matrix before a factorisation, which may fill in, is worth it
GRAM_FILL = 100  # the most entries of AAᵀ, for each entry of A, that are worth forming
REFINEMENTS = 40
LOW_RANK = 50  # past this many dense vectors, dense products beat a sparse `LowRank`


def read_system(A: Any, b: Any, name: str, *, infinite: bool = False) -> tuple[LinearMap, Array]:
    """The user's matrix as a map, and the right side with one entry for each row."""
    linear, side = as_map(A, f"A of {name}"), as_array(b, f"b of {name}", infinite=infinite)
    if side.size != 1 and side.shape != linear.shape[:1]:
        raise ModelError(
            f"A of {name} has shape {linear.shape} but b has shape {side.shape}; "
            "give b one entry for each row of A"
        )
    return linear, spread(side.ravel(), linear.shape[:1])


def unit_rows(linear: LinearMap, side: Array) -> tuple[LinearMap, Array]:
    """The same system with every nonzero row scaled to length 1."""
    if isinstance(linear, Outside):
        linear.verify()
    scale = 1 / np.where(linear.row_norms > 0, linear.row_norms, 1.0)
    return compose(diagonal(len(scale), scale), linear), scale * side


class Equations:
    """Products with the pseudoinverse of A: by an SVD, by LSMR, or by a sparse factor of AAᵀ + δI."""

    def __init__(self, linear: LinearMap) -> None:
        self.map = linear
        self.basis: Array = None  # orthonormal rows that span those of A
        self._gram_solve: Callable[[Array], Array] | None = None
        self._may_factorise = False
        m, n = linear.shape
        if 0 in (m, n):
            self.basis, self._inverse = np.zeros((0, n)), np.zeros((m, 0))
        elif isinstance(linear, Matrix) and (linear.is_dense or m * n * min(m, n) <= DENSE_WORK):
            right, values, left = svd(linear.dense().T)
            kept = values > 4 * EPS * max(m, n) * values[0]
            self.basis, self._inverse = right.T[kept], left[kept].T / values[kept]
        elif isinstance(linear, Matrix):
            counts = np.bincount(linear.sparse.indices).astype(float)
            self._may_factorise = min(counts @ counts, m * m) <= GRAM_FILL * max(linear.entries, 1e5)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_gram_solve": None}  # SuperLU's factors cannot be pickled

    def solve(self, vector: Array, *, transposed: bool = False) -> Array:
        """About A⁺ vector, or (Aᵀ)⁺ vector. Callers refine the answer."""
        if self.basis is not None:
            return (
                self._inverse @ (self.basis @ vector) if transposed else vector @ self._inverse @ self.basis
            )
        if self._gram_solve is None:
            from scipy.sparse.linalg import lsmr

            limit = FIRST_TRY if self._may_factorise else FIRST_TRY + 20 * min(self.map.shape)
            operator, length = (self.map.T if transposed else self.map).operator(), norm(vector) or 1.0
            answer, _, steps, *_ = lsmr(
                operator, vector / length, atol=1e-14, btol=1e-14, conlim=0, maxiter=limit
            )
            if steps < limit or not self._may_factorise:
                return length * answer
            self._gram_solve = self._factorise()
        if transposed:
            return self._gram_solve(self.map.matvec(vector))
        return self.map.rmatvec(self._gram_solve(vector))

    def _factorise(self) -> Callable[[Array], Array]:
        gram = self.map.sparse @ self.map.sparse.T
        # The shift is just above rounding: it lets dependent rows through, and refinement undoes it.
        shifted = gram + 8 * EPS * abs(gram).sum(axis=1).max() * sp.eye_array(gram.shape[0])
        solve: Callable[[Array], Array] = symmetric_factors(shifted).solve
        return solve

    def nearest(self, point: Array, side: Array) -> tuple[Array, float]:
        """The point nearest to `point` among those that minimise ‖Ax − side‖, and its relative residual."""
        floor = norm(side) + EPS * norm(point)
        residual = self.map.matvec(point) - side
        for _ in range(REFINEMENTS):
            before = norm(residual)
            if before <= EPS * (norm(point) + floor):
                break
            point = point - self.solve(residual)
            residual = self.map.matvec(point) - side
            if norm(residual) > 0.7 * before:
                break
        return point, norm(residual) / (norm(point) + floor or 1.0)

    def along(self, direction: Array) -> Array:
        """The part of a direction that lies in the null space of A."""
        if self.basis is not None:
            return direction - (self.basis @ direction) @ self.basis
        return self.nearest(direction, np.zeros(self.map.shape[0]))[0]


def null_projector(faces: Sequence[Equations], size: int) -> Derivative:
    """The projector on the null space of each face, for a batch with one point of `size` entries on each."""
    if faces and all(face.basis is not None and len(face.basis) <= LOW_RANK for face in faces):
        vectors = sp.csr_array(sp.block_diag([face.basis for face in faces], format="csr"))
        return LowRank(np.ones(len(faces) * size), vectors, np.full(vectors.shape[0], -1.0))

    def product(direction: Array) -> Array:
        parts = direction.reshape(len(faces), size)
        return np.array([face.along(part) for face, part in zip(faces, parts)]).ravel()

    return Implicit(product)
