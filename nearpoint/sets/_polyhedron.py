"""The general polyhedron: a solver proposes the active face, and the projection on it is verified."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, Shape, largest, norm
from nearpoint.errors import SolveError
from nearpoint.maps import Matrix
from nearpoint.maps.cost import fill_of
from nearpoint.sets._base import Rows, Set
from nearpoint.sets._common import flat, quotient, require_size, rows_between
from nearpoint.sets._derivative import Derivative
from nearpoint.sets._equations import DENSE_WORK, Equations, null_projector, read_system, unit_rows

FEASIBLE = 1e-13  # relative to the size of the image and of the row's right side
STATIONARY = 1e-10  # relative to the distance moved
FACE_CHANGES = 20  # of the proposed face, which is wrong only in nearly degenerate rows
RESTARTS = 4
FACTORISATIONS = 10  # that a solve costs about as much as


class Polyhedron(Set):
    """{x : Ax ≤ b}, where A is dense, sparse or matrix-free and acts on the flattened point.

    A projection solves a quadratic program and checks its optimality conditions. It raises `SolveError`
    if they fail, as they do when the polyhedron is empty.
    """

    convex = polyhedral = _unfolds = True
    _sparse_arguments, _row_arguments = ("A",), (("A", None, "b"),)

    def __init__(self, A: Any, b: Any) -> None:
        self._map, self._b = read_system(A, b, "Polyhedron", infinite=True)
        self.cone = bool(((self._b == 0) | (self._b == math.inf)).all())
        excess = np.where(np.isfinite(self._b), np.maximum(-self._b, 0), 0)
        self._extent = largest(quotient(excess, self._map.row_norms))

    def _accept(self, shape: Shape) -> None:
        require_size(self._map.shape[1], shape, "A of Polyhedron", self._map.shape)

    @cached_property
    def _system(self) -> tuple[Array, Array]:
        """The rows that can bind, at unit length: dense, unless they are sparse and many."""
        linear, side = unit_rows(self._map, self._b)
        zero = self._map.row_norms == 0
        void = np.flatnonzero((side == -math.inf) | (zero & (side < 0)))
        if void.size:
            raise SolveError(
                f"Polyhedron is empty: no point meets row {void[0]}, where b is {side[void[0]]:g}"
            )
        m, n = linear.shape
        dense = linear.kind == "dense" or m * n * min(m, n) <= DENSE_WORK
        kept = ~zero & (side < math.inf)
        if m < n and not isinstance(linear, Matrix):  # write an operator out by its shorter side
            matrix = linear.T.matmat(np.eye(m)).T
        else:
            matrix = linear.dense() if dense else linear.sparse
        return matrix[kept], side[kept]

    def _solve(self, point: Array) -> tuple[Array, Array]:
        """The projection of one flat point, and the mask of the rows that hold it."""
        matrix, side = self._system
        for propose in (_interior_point,) if sp.issparse(matrix) else (_least_distance, _interior_point):
            start, face, allowance = point, np.zeros(len(side), bool), 0.0
            for restart in range(RESTARTS + 1):
                if not _violated(matrix, side, start, point).any():
                    return start, face
                excess = matrix @ start - side
                if restart == RESTARTS or (restart and excess.max() > allowance):
                    break
                weights, slack = _stoppable(propose, matrix, -excess / excess.max())
                answer = _polish(matrix, side, start, excess.max() * weights, weights > slack)
                if answer is None or (restart and norm(answer[0] - start) > allowance):
                    break
                # A far point's image is right only to the rounding of that distance, and may violate
                # rows by as much. Projecting it again mends that and cannot increase its error.
                start, face = answer[0], face | answer[1]
                allowance = STATIONARY * norm(point - start) + FEASIBLE * norm(point)
        raise SolveError(
            "no projection on Polyhedron could be verified: Ax <= b is empty or too ill-conditioned; "
            "state it as the constraints of a Problem to find the rows in conflict"
        )

    def _project(self, batch: Array) -> Array:
        return np.array([self._solve(point)[0] for point in flat(batch)]).reshape(batch.shape)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        answers = [self._solve(point) for point in flat(batch)]
        faces = [Equations(Matrix(self._system[0][face])) for _, face in answers]
        image = np.array([point for point, _ in answers]).reshape(batch.shape)
        return image, null_projector(faces, self._map.shape[1])

    def _rows(self, shape: Shape) -> list[Rows]:
        return [rows_between(self._map, -math.inf, self._b)]

    def _cvxpy_form(self, out: Any) -> list[Any]:
        image = out.under("A")
        return [*out.at_most(image, out.each("b", image.shape[1:]))]


def _violated(matrix: Array, side: Array, image: Array, point: Array) -> Array:
    return matrix @ image - side > FEASIBLE * (np.abs(side) + norm(image) + EPS * norm(point))


def _stoppable(
    propose: Callable[..., tuple[Array, Array]], matrix: Array, side: Array
) -> tuple[Array, Array]:
    cost = math.prod(matrix.shape) * min(matrix.shape)
    if cost > limits.BRIEF:
        cost = min(cost, FACTORISATIONS * fill_of([Matrix(matrix)], matrix.shape[1]).work)
    return limits.stoppable(cost, propose, matrix, side)


def _least_distance(matrix: Array, side: Array) -> tuple[Array, Array]:
    """Multipliers and slacks of min ‖d‖ with Ad ≤ side, by Lawson and Hanson's reduction to NNLS.

    It proposes better faces than DAQP. Of 20 polyhedra whose columns span 12 orders of magnitude, all are
    verified after it, and 4 after DAQP; of 20 wedges of angle 1e-6, all and 14.
    """
    from scipy.optimize import nnls

    zeros, scale = np.zeros(len(side)), np.maximum(side, 1.0)  # keeps a far row's column at unit size
    target = np.append(np.zeros(matrix.shape[1]), 1.0)
    try:
        weights, residual = nnls(np.vstack([matrix.T, -side]) / scale, target, maxiter=30 * len(side))
    except RuntimeError:  # its iteration limit
        return zeros, zeros
    return (weights / scale / residual**2 if residual > EPS else zeros), zeros


def _interior_point(matrix: Array, side: Array) -> tuple[Array, Array]:
    """Multipliers and slacks of min ‖d‖ with Ad ≤ side, by PIQP."""
    import piqp

    n = matrix.shape[1]
    solver = piqp.SparseSolver() if sp.issparse(matrix) else piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    if sp.issparse(matrix):
        solver.setup(sp.identity(n, format="csc"), np.zeros(n), G=sp.csc_matrix(matrix), h_u=side)
    else:
        solver.setup(np.eye(n, order="F"), np.zeros(n), G=np.asfortranarray(matrix), h_u=side)
    solver.solve()  # the polish judges the answer, whatever the status
    return np.nan_to_num(solver.result.z_u, posinf=0.0), np.nan_to_num(solver.result.s_u)


def _polish(
    matrix: Array, side: Array, point: Array, weights: Array, face: Array
) -> tuple[Array, Array] | None:
    """The projection on a face near the proposed one that meets the optimality conditions, and that face."""
    for _ in range(FACE_CHANGES):
        equations = Equations(Matrix(matrix[face]))
        image, _ = equations.nearest(point, side[face])
        move, held = point - image, weights[face]
        # Correcting the proposed multipliers keeps them positive where dependent rows leave a choice.
        for _ in range(3):
            held = held + equations.solve(move - equations.map.rmatvec(held), transposed=True)
        tolerance = STATIONARY * norm(move) + FEASIBLE * norm(point)
        error = norm(move - equations.map.rmatvec(np.maximum(held, 0)))
        excess = matrix @ image - side
        reach = FEASIBLE * (norm(point) + norm(image) + np.abs(side))
        violated, loose = excess > reach, face & (excess < -reach)
        if error <= tolerance + 16 * EPS * norm(held) and not (violated.any() or loose.any()):
            return image, face
        weights = np.zeros(len(side))
        weights[face] = np.maximum(held, 0)
        changed = ((weights > 0) & ~loose) | violated
        if np.array_equal(changed, face):
            break
        face = changed
    return None
