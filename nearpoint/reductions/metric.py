"""The change of variables that turns a quadratic objective into a Euclidean distance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import TINY, Array, SparseArray, largest, norm
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import lapack
from nearpoint.linalg.sparse import unpivoted_factors
from nearpoint.maps import LinearMap, Matrix, MatrixFree

DENSE_SIDE = 1000  # up to this side a dense triangular inverse is cheaper than sparse solves
GRAM_ENTRIES = 2e7  # a larger least-squares term stays a term
SMALLEST_PIVOT = 1e-8  # at unit diagonal; below it the form is treated as singular
DAMPING = 0.1  # the weight of the anchor in a sequence of projections, beside the objective's own


class Metric(NamedTuple):
    """With x = to_user @ u, the quadratic is gain · ½‖u − target‖² plus `terms` and a constant."""

    to_user: LinearMap
    gain: float
    target: Array
    terms: Sequence[Block] = ()
    retarget: Callable[[Array], Array] | None = None
    rewrites: Sequence[str] = ()


def metric_of(program: Program) -> Metric:
    objective, scaling, n, memo = program.objective, program.objective.scaling, program.size, program.memo
    if isinstance(scaling, np.ndarray):
        diagonal = memo.get("to user", (scaling,), lambda: maps.diagonal(n, scaling))
        return Metric(
            diagonal, 1.0, objective.target / scaling, rewrites=["scaled the variables by their weights"]
        )
    if scaling is not None:
        return Metric(memo.get("to user", (), lambda: maps.diagonal(n)), scaling**-2, objective.target)
    inputs = (objective.weights, objective.factor, objective.matrix)
    to_user, damping, whole = memo.get("metric", inputs, lambda: _factorise(program))
    terms: list[Block] = []
    right = -objective.gradient(np.zeros(n))
    rewrites = ["changed the metric by a Cholesky factor of the quadratic"] if whole else []
    if not whole:
        right = objective.weights * objective.center - (0.0 if objective.linear is None else objective.linear)
        terms = objective.coupled_terms()
    if damping is None:
        return Metric(to_user, 1.0, to_user.rmatvec(right), terms, None, rewrites)
    rewrites.append("made a sequence of projections, as the objective is not strongly convex")
    return Metric(
        to_user, 1.0, to_user.rmatvec(right), terms, lambda x: to_user.rmatvec(right + damping * x), rewrites
    )


def _factorise(program: Program) -> tuple[LinearMap, Array | None, bool]:
    """The map to the user's variables, the anchor's weights if one is needed, and whether the map
    takes in the whole quadratic rather than just its diagonal part."""
    objective, n = program.objective, program.size
    coupled = objective.factor is not None or objective.matrix is not None
    if coupled and objective.explicit and objective.gram_entries <= GRAM_ENTRIES:
        hessian = objective.hessian()
        root = _inverse_root(hessian)
        if root is not None:
            return root, None, True
        diagonal = hessian.diagonal()
        damping = DAMPING * np.where(diagonal > 0, diagonal, _typical_weight(program, diagonal))
        root = _inverse_root(hessian + sp.diags_array(damping))
        if root is not None:
            return root, damping, True
    weights = np.array(objective.weights)
    if weights.all():
        return maps.diagonal(n, weights**-0.5), None, False
    probe = np.random.default_rng(0).standard_normal(n)
    curvature = weights if not coupled else np.full(n, probe @ objective.curvature(probe) / (probe @ probe))
    damping = np.where(weights > 0, 0.0, DAMPING * _typical_weight(program, curvature))
    return maps.diagonal(n, (weights + damping) ** -0.5), damping, False


def _typical_weight(program: Program, curvatures: Array) -> float:
    """A curvature for the entries that have none: that of the others, or else slope over length."""
    if (curvatures > 0).any():
        return float(np.exp(np.log(curvatures[curvatures > 0]).mean()))
    n, linear = program.size, program.objective.linear
    slope, lengths = 0.0 if linear is None else norm(linear), []
    for block in program.blocks:
        piece, stretch = block.piece, block.map.norm or 1.0
        if isinstance(piece, Term):
            slope += stretch * norm(piece.weights)
        if isinstance(piece, Interval):
            norms = block.map.row_norms
            sides = np.abs([piece.lower, piece.upper])[:, norms > 0] / norms[norms > 0]
            sides = sides[np.isfinite(sides) & (sides > 0)]
            lengths += [float(np.median(sides)) * min(n, piece.size) ** 0.5] if sides.size else []
        elif piece.extent or piece.radius < np.inf:
            lengths.append((piece.extent or piece.radius) / stretch)
    return min((slope or 1.0) / (float(np.median(lengths)) if lengths else 1.0) / DAMPING, 1 / TINY)


def _inverse_root(hessian: SparseArray) -> LinearMap | None:
    """M with Mᵀ H M = I, or None if H is singular or nearly so. A sparse H keeps sparse factors."""
    diagonal, n = hessian.diagonal(), hessian.shape[0]
    if not (diagonal > 0).all():
        return None
    scale = diagonal**-0.5
    balanced = sp.diags_array(scale) @ hessian @ sp.diags_array(scale)
    if n <= DENSE_SIDE or hessian.nnz > n * n / 4:
        factor, failed = lapack("dpotrf", balanced.toarray())
        if failed or factor.diagonal().min() ** 2 < SMALLEST_PIVOT:
            return None
        inverse = lapack("dtrtri", factor)[0]
        return (
            Matrix(np.ascontiguousarray(scale[:, None] * inverse))
            if largest(inverse) ** -2 > SMALLEST_PIVOT / 100
            else None
        )
    factors = unpivoted_factors(balanced)
    if factors is None or factors.U.diagonal().min() < SMALLEST_PIVOT:
        return None
    # H = R Rᵀ with R = Pᵀ L √D, and M = R⁻ᵀ = H⁻¹ R.
    root = (factors.L @ sp.diags_array(factors.U.diagonal() ** 0.5)).tocsr()[factors.perm_r]
    transposed = root.T
    return MatrixFree(
        (n, n), lambda u: scale * factors.solve(root @ u), lambda x: transposed @ factors.solve(scale * x)
    )
