"""Factors of [[diag(top) + Q, Rᵀ], [R, −C]], in whichever way its shape makes cheapest.

Unlike the normal equations, it gives the rows' own unknowns accurately, however small C is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray
from nearpoint.linalg.dense import lapack
from nearpoint.linalg.normal_equations import CUBE_RATIO, FULL, SMALL_SIDE, weighted_gram
from nearpoint.linalg.sparse import ldl, lu

FIRM = 1e-4  # a diagonal entry from which on an unknown is eliminated without pivoting
DENSE_SIDE = 8000  # past here dense factors take many seconds

Solve = Callable[[Array, Array], tuple[Array, Array]]


class Band(NamedTuple):
    """Some rows of R, dense or CSR, and their block of C: its diagonal, or all of it."""

    rows: Array | SparseArray
    corner: Array | SparseArray


def saddle_factors(
    top: Array, matrix: Array | SparseArray | None, bands: Sequence[Band], pivoted: bool = False
) -> Solve | None:
    """The two parts of the solution from those of the right side. None if the factorisation breaks down."""
    if not bands and matrix is None:
        return lambda upper, lower: (upper / top, lower)
    n, height = len(top), sum(band.rows.shape[0] for band in bands)
    entries = sum(band.rows.size for band in bands) + (0 if matrix is None else matrix.size)
    soft = np.flatnonzero(top < FIRM)
    by_rows = np.inf if matrix is not None else height + len(soft)
    rigid = [np.ones(c.shape[0], bool) if c.ndim == 2 else np.abs(c) < FIRM for _, c in bands]
    by_columns = n + sum(map(np.count_nonzero, rigid))
    side = min(by_rows, by_columns)
    is_full = entries >= FULL * side * min(side, max(n, height)) or side**3 <= CUBE_RATIO * entries
    if side > SMALL_SIDE and not (is_full and side <= DENSE_SIDE):
        return _sparse(top, matrix, bands, pivoted)
    is_thin = entries < FULL * n * height and any(sp.issparse(band.rows) for band in bands)
    if is_thin:
        rows = sp.vstack([sp.csr_array(band.rows) for band in bands], format="csr")
    else:
        rows = np.vstack([np.zeros((0, n)), *(_array(band.rows) for band in bands)])
    if by_rows <= by_columns:
        return _through_rows(top, rows, bands, soft)
    return _through_columns(top, matrix, rows, bands, np.concatenate([np.zeros(0, bool), *rigid]))


def _array(matrix: Array | SparseArray) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _dense(corner: Array, side: Array, rest: Array) -> Callable[[Array], Array] | None:
    """The inverse of [[corner, side], [sideᵀ, rest]]."""
    whole = np.block([[corner, side], [side.T, rest]]) if len(rest) else corner
    factors, pivots, failed = lapack("dgetrf", whole.T, overwrite_a=True)
    return None if failed else lambda right: scipy.linalg.lapack.dgetrs(factors, pivots, right)[0]


def _subtract(total: Array, corners: Sequence[Array | SparseArray]) -> Array:
    """In place, along the diagonal."""
    first = 0
    for corner in corners:
        block = total[first : first + corner.shape[0], first : first + corner.shape[0]]
        if corner.ndim == 2:
            block -= _array(corner)
        else:
            np.einsum("ii->i", block)[:] -= corner
        first += corner.shape[0]
    return total


def _through_rows(top: Array, rows: Array | SparseArray, bands: Sequence[Band], soft: Array) -> Solve | None:
    shares, columns, height = 1 / top, rows.T, rows.shape[0]
    shares[soft] = 0.0
    corner = _subtract(-weighted_gram(columns, shares), [band.corner for band in bands])
    side = _array(rows[:, soft]) if len(soft) else np.zeros((height, 0))
    if (inverse := _dense(corner, side, np.diag(top[soft]))) is None:
        return None

    def solve(upper: Array, lower: Array) -> tuple[Array, Array]:
        both = inverse(np.concatenate([lower - rows @ (shares * upper), upper[soft]]))
        x = shares * (upper - columns @ both[:height])
        x[soft] = both[height:]
        return x, both[:height]

    return solve


def _through_columns(
    top: Array,
    matrix: Array | SparseArray | None,
    rows: Array | SparseArray,
    bands: Sequence[Band],
    rigid: Array,
) -> Solve | None:
    n, diagonal = len(top), np.concatenate([[], *(c if c.ndim == 1 else c.diagonal() for _, c in bands)])
    weights, held = np.where(rigid, 0.0, 1 / diagonal), np.flatnonzero(rigid)
    whole = np.diag(top) + (0.0 if matrix is None else _array(matrix))
    if not rigid.all():
        whole += weighted_gram(rows, weights)
    corners = [c if c.ndim == 2 else c[np.abs(c) < FIRM] for _, c in bands]
    if (
        inverse := _dense(whole, _array(rows[held]).T, _subtract(np.zeros(2 * (len(held),)), corners))
    ) is None:
        return None

    def solve(upper: Array, lower: Array) -> tuple[Array, Array]:
        both = inverse(np.concatenate([upper + (weights * lower) @ rows, lower[held]]))
        multipliers = weights * (rows @ both[:n] - lower)
        multipliers[held] = both[n:]
        return both[:n], multipliers

    return solve


def _sparse(
    top: Array, matrix: Array | SparseArray | None, bands: Sequence[Band], pivoted: bool
) -> Solve | None:
    n = first = len(top)
    parts = [(np.arange(n), np.arange(n), top)]  # of the upper triangle
    if matrix is not None:
        entries = sp.triu(matrix, format="coo")
        parts.append((entries.row, entries.col, entries.data))
    for rows, corner in bands:
        entries, places = sp.coo_array(rows), first + np.arange(rows.shape[0])
        parts.append((entries.col, first + entries.row, entries.data))
        if corner.ndim == 1:
            parts.append((places, places, -corner))
        else:
            entries = sp.triu(corner, format="coo")
            parts.append((first + entries.row, first + entries.col, -entries.data))
        first += len(places)
    i, j, values = map(np.concatenate, zip(*parts))
    half = sp.csc_matrix((values, (i, j)), shape=(first, first))
    if (inverse := lu(half + sp.triu(half, 1).T.tocsc()) if pivoted else ldl(half)) is None:
        return None

    def solve(upper: Array, lower: Array) -> tuple[Array, Array]:
        both = inverse(np.concatenate([upper, lower]))
        return both[:n], both[n:]

    return solve
