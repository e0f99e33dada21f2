"""The QP of the Newton-like method: the shortest step that meets linear constraints, or comes nearest to."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.nonconvex.regions import Linear
from nearpoint.core import limits
from nearpoint.core.data import Array, SparseArray, largest, norm
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.dense import lstsq
from nearpoint.linalg.kkt import Rows, cholesky, solve_refined
from nearpoint.linalg.newton import damped_step

LEAST_RIDGE = 1e-13  # lets dependent rows through without slowing the quadratic rate
DENSE_ENTRIES = 300_000  # so few rows × columns are handled as a dense array
DENSE_SHARE = 0.25  # and so are rows this full
DENSE_HALFSPACES = 200  # OSQP works in the multipliers up to this many rows, and on the step beyond
HALFSPACE_ENTRIES = 6_000_000  # of those rows when they are written out: 48 MB
OSQP_ACCURACY, OSQP_STEPS = 1e-7, 1000  # on the step itself; if that is not enough, the elastic step serves
ACTIVE_SET_STEPS = 15  # each descends, so a step that is cut short is still of use
CG_STEPS = 400  # likewise
RANK_CUT = 1e-7  # singular values below this share are those that the Gram matrix had lost


def _written_out(parts: Sequence[Linear]) -> tuple[Array, Array, Array] | None:
    """The rows that bound anything, dense if they are few or full. None where products serve better."""
    if not all(part.map.explicit for part in parts):
        return None
    lower, upper = np.concatenate([p.lower for p in parts]), np.concatenate([p.upper for p in parts])
    entries = len(lower) * parts[0].map.shape[1]
    if entries <= max(DENSE_ENTRIES, sum(part.map.entries for part in parts) / DENSE_SHARE):
        rows = np.vstack([part.map.dense() for part in parts])
    elif any(part.map.kind == "dense" and part.map.entries > DENSE_ENTRIES for part in parts):
        return None  # beside many short rows, sparse factors would take it entry by entry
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
    if len(lower) <= DENSE_HALFSPACES and len(lower) * n <= HALFSPACE_ENTRIES:
        rows = rows.toarray() if sp.issparse(rows) else rows
        equal, above = lower == upper, np.isfinite(upper)
        below = np.isfinite(lower) & ~equal
        normals, offsets = np.vstack([rows[above], -rows[below]]), np.r_[upper[above], -lower[below]]
        found = nearest_point(np.zeros(n), normals, offsets, np.r_[equal[above], np.zeros(below.sum(), bool)])
        return None if found is None else found[0]
    scale = largest(np.clip(0.0, lower, upper)) or 1.0
    qp = (sp.eye_array(n), np.zeros(n), sp.csc_array(rows), lower / scale, upper / scale)
    found = solve_osqp(*qp, OSQP_ACCURACY, iterations=OSQP_STEPS)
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

    def along(direction: Array, change: Array, t: float) -> tuple[tuple[Array, Array], float]:
        moved, at = step + t * direction, image + t * change
        return (moved, at), float((at - np.clip(at, lower, upper)) @ change + ridge * (moved @ direction))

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
        line = functools.partial(along, direction, change)
        if not np.isfinite(norm(direction)) or (found := damped_step(line, line(0.0)[1])) is None:
            break
        step, image = found[1]
        if limits.is_over():
            break
    return step


def _least_squares(rows: Array | SparseArray, side: Array, ridge: float) -> Array:
    m, n = rows.shape
    if sp.issparse(rows):
        root = ridge**0.5
        return solve_refined(np.full(n, root), Rows(rows, np.full(m, 1 / root)), np.zeros(n), side)
    gram = rows @ rows.T if m <= n else rows.T @ rows
    gram[np.diag_indices_from(gram)] += max(ridge, LEAST_RIDGE * gram.trace() / len(gram))
    if (solve := cholesky(gram, [0.0])) is None:
        finite = np.isfinite(gram).all()
        return lstsq(rows, side, cond=RANK_CUT) if finite else np.zeros(n)
    return rows.T @ solve(side) if m <= n else solve(rows.T @ side)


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
