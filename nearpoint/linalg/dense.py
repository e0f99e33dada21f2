"""The dense decompositions, each sized so that a limit can stop a long one. Stacks of matrices count whole."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.linalg

from nearpoint.core.data import EPS, Array
from nearpoint.core.limits import stoppable

# What each costs for an entry of the matrix: outright, and for each unit of its shorter side.
EIGENVECTORS, EIGENVALUES = (80, 1 / 8), (40, 1 / 16)
SINGULAR_VECTORS, SINGULAR_VALUES = (200, 1 / 3), (80, 1 / 5)
ORTHOGONAL, PIVOTED = (10, 1 / 20), (20, 1 / 5)  # QR; with column pivots, half is matrix-vector products
TRIANGULAR, PRODUCT = (5, 1 / 80), (1, 1 / 50)


def _sized(rates: tuple[float, float], work: Any, matrix: Array, *others: Any, **options: Any) -> Any:
    cost = matrix.size * (rates[0] + rates[1] * min(matrix.shape[-2:]))
    work = functools.partial(work, **options) if options else work
    return stoppable(cost * (3 if matrix.dtype.kind == "c" else 1), work, matrix, *others)


def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = _sized(EIGENVECTORS, np.linalg.eigh, matrix)
    return values, vectors


def eigvalsh(matrix: Array) -> Array:
    return _sized(EIGENVALUES, np.linalg.eigvalsh, matrix)


def svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    left, values, right = _sized(SINGULAR_VECTORS, np.linalg.svd, matrix, full_matrices)
    return left, values, right


def svdvals(matrix: Array) -> Array:
    return _sized(SINGULAR_VALUES, np.linalg.svdvals, matrix)


def qr_root(matrix: Array) -> Array:
    """The R of a QR decomposition, with no more rows than columns."""
    return _sized(ORTHOGONAL, np.linalg.qr, matrix, "r")


def pivoted_qr_root(matrix: Array) -> tuple[Array, Array]:
    """R, and the order of the columns."""
    root, order = _sized(PIVOTED, scipy.linalg.qr, matrix, mode="r", pivoting=True, check_finite=False)
    return root, order


def lstsq(matrix: Array, right: Array, **options: Any) -> Array:
    """The least of the least-squares solutions, with SciPy's options."""
    return _sized(SINGULAR_VECTORS, scipy.linalg.lstsq, matrix, right, check_finite=False, **options)[0]


def lapack(name: str, matrix: Array, *others: Any, **options: Any) -> Any:
    """A triangular factorisation or inverse, by LAPACK's name for it. Do not rely on its overwriting anything."""
    return _sized(TRIANGULAR, _lapack, matrix, name, *others, **options)


def _lapack(matrix: Array, name: str, *others: Any, **options: Any) -> Any:
    return getattr(scipy.linalg.lapack, name)(matrix, *others, **options)


def dense_gram(rows: Array) -> Array:
    """RᵀR."""
    return stoppable(rows.size * (PRODUCT[0] + PRODUCT[1] * rows.shape[1]), _gram, rows)


def _gram(rows: Array) -> Array:
    return rows.T @ rows  # NumPy sees the transpose, and computes one triangle


def semidefinite_root(matrix: Array) -> Array:
    """A square R with RᵀR equal to a symmetric matrix within the rounding of each entry, or else all NaN.

    By Cholesky's method at a unit diagonal, with pivots and rows of zeros where the matrix is singular.
    """
    from scipy.linalg.lapack import dpotrf, dpstrf

    root, failed = dpotrf(matrix)
    if not failed:
        return root
    units, noise = np.sqrt(np.abs(matrix.diagonal())), 4 * EPS * len(matrix)
    safe = np.where(units > 0, units, 1.0)
    factor, order, rank, _ = dpstrf(matrix / safe / safe[:, None], tol=noise / 2)
    root[:], root[:rank, order - 1] = 0.0, np.triu(factor)[:rank] * units[order - 1]
    return root if (np.abs(root.T @ root - matrix) <= noise * units * units[:, None]).all() else root * np.nan
