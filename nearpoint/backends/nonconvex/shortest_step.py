"""The QP of the Newton-like method: the shortest step that meets linear constraints, or comes nearest to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.backends.nonconvex.regions import Linear
from nearpoint.data import Array, SparseArray, largest, norm
from nearpoint.numerics.conjugate_gradients import conjugate_gradients
from nearpoint.numerics.factorisation import solve_saddle
from nearpoint.numerics.line_search import line_search

LEAST_RIDGE = 1e-13  # lets dependent rows through without slowing the quadratic rate
DENSE_ENTRIES = 300_000  # so few rows × columns are handled as a dense array
DENSE_HALFSPACES = 200  # OSQP works in the multipliers up to this many rows, and on the step beyond
ACTIVE_SET_STEPS = 15
CG_STEPS = 400


def _written_out(parts: Sequence[Linear]) -> tuple[Array, Array, Array] | None:
    """The rows that bound anything, dense if they are few or full. None if some are matrix-free."""
    if not all(part.map.explicit for part in parts):
        return None
    lower, upper = np.concatenate([p.lower for p in parts]), np.concatenate([p.upper for p in parts])
    entries = len(lower) * parts[0].map.shape[1]
    if entries <= max(DENSE_ENTRIES, 4 * sum(part.map.entries for part in parts)):
        rows = np.vstack([part.map.dense() for part in parts])
    else:
        rows = sp.vstack([part.map.sparse for part in parts], format="csr")
    kept = np.isfinite(lower) | np.isfinite(upper)
    return (rows, lower, upper) if kept.all() else (rows[kept], lower[kept], upper[kept])


def has_inequalities(parts: Sequence[Linear]) -> bool:
    return any(
        (np.isfinite(p.lower) != np.isfinite(p.upper)).any()
        or (np.isfinite(p.lower) & (p.lower < p.upper)).any()
        for p in parts
    )


def exact_step(parts: Sequence[Linear]) -> Array | None:
    """The shortest step inside all the constraints, by OSQP. None if there is none, or it was not found."""
    from nearpoint.backends.engines.halfspaces import nearest_point, solve_osqp

    written = _written_out(parts)
    if written is None:
        return None
    rows, lower, upper = written
    n = rows.shape[1]
    if len(lower) <= DENSE_HALFSPACES and len(lower) * n <= 20 * DENSE_ENTRIES:
        rows = rows.toarray() if sp.issparse(rows) else rows
        equal, above = lower == upper, np.isfinite(upper)
        below = np.isfinite(lower) & ~equal
        normals, offsets = np.vstack([rows[above], -rows[below]]), np.r_[upper[above], -lower[below]]
        found = nearest_point(np.zeros(n), normals, offsets, np.r_[equal[above], np.zeros(below.sum(), bool)])
        return None if found is None else found[0]
    scale = largest(np.clip(0.0, lower, upper)) or 1.0
    found = solve_osqp(
        sp.eye_array(n), np.zeros(n), sp.csc_array(rows), lower / scale, upper / scale, 1e-7, iterations=1000
    )
    return None if found is None else scale * found[0]


def elastic_step(parts: Sequence[Linear], ridge: float, accuracy: float) -> Array:
    """The minimiser of ridge·‖d‖² plus the squared violations, which exists even when the QP is empty."""
    ridge, written = max(ridge, LEAST_RIDGE), _written_out(parts)
    step = np.zeros(parts[0].map.shape[1])
    if written is None:
        lower, upper = np.concatenate([p.lower for p in parts]), np.concatenate([p.upper for p in parts])
    else:
        rows, lower, upper = written
    image, equal, active = np.zeros(len(lower)), lower == upper, None
    for _ in range(ACTIVE_SET_STEPS):
        side = np.clip(image, lower, upper)
        before, active = active, equal | (image != side)
        if not active.any() or (before is not None and np.array_equal(active, before)):
            break
        if written is None:
            direction = _iterative(parts, active, side - image, ridge, step, accuracy)
            change = np.concatenate([part.map.matvec(direction) for part in parts])
        else:
            direction = _least_squares(rows if active.all() else rows[active], side[active], ridge) - step
            change = rows @ direction

        def slope(
            t: float, d: Array = direction, at: Array = image, by: Array = change, s: Array = step
        ) -> float:
            moved = at + t * by
            return float((moved - np.clip(moved, lower, upper)) @ by + ridge * ((s + t * d) @ d))

        if not np.isfinite(norm(direction)) or not (descent := slope(0.0)) < 0:
            break
        t = line_search(slope, descent)
        step, image = step + t * direction, image + t * change
    return step


def _least_squares(rows: Array | SparseArray, side: Array, ridge: float) -> Array:
    m, n = rows.shape
    if sp.issparse(rows):
        root = ridge**0.5
        return solve_saddle(root * sp.eye_array(n), rows, np.full(m, 1 / root), np.zeros(n), side)[:n]
    gram = rows @ rows.T if m <= n else rows.T @ rows
    gram[np.diag_indices_from(gram)] += max(ridge, LEAST_RIDGE * gram.trace() / len(gram))
    _, solution, failed = scipy.linalg.lapack.dposv(gram, side if m <= n else rows.T @ side)
    if failed:
        return (
            scipy.linalg.lstsq(rows, side, cond=1e-7, check_finite=False)[0]
            if np.isfinite(gram).all()
            else np.zeros(n)
        )
    return rows.T @ solution if m <= n else solution


def _iterative(
    parts: Sequence[Linear], active: Array, wanted: Array, ridge: float, step: Array, accuracy: float
) -> Array:
    edges = np.cumsum([part.map.shape[0] for part in parts])[:-1]
    masks = [None if mask.all() else mask.astype(float) for mask in np.split(active, edges)]

    def product(d: Array) -> Array:
        total = ridge * d
        for part, mask in zip(parts, masks):
            image = part.map.matvec(d)
            total += part.map.rmatvec(image if mask is None else mask * image)
        return total

    right = sum(part.map.rmatvec(piece) for part, piece in zip(parts, np.split(wanted, edges))) - ridge * step
    return conjugate_gradients(product, right, accuracy, CG_STEPS)
