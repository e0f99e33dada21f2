"""Whether a quadratic form is convex or concave."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.data import Array
from nearpoint.maps import LinearMap, Matrix
from nearpoint.maps.solve import symmetric_factors

SLACK = 1e-11  # an eigenvalue this far below 0, at unit diagonal, is taken for rounding in the data
CHEAP_SIDE = 200  # up to this side, even a matrix that is assumed semidefinite gets a look
PLAINLY_INDEFINITE = 1e-4  # a share of the largest eigenvalue that rounded data cannot explain
PROBE_SIDE = 1000  # a matrix-free matrix up to this side is written out in order to test it


def definiteness(matrix: LinearMap, assume_psd: bool) -> tuple[LinearMap, float]:
    """A positive semidefinite Q and a sign with xᵀPx = sign · xᵀQx. The sign is 0 if there is none."""
    if not isinstance(matrix, Matrix):
        if assume_psd or matrix.shape[0] > PROBE_SIDE:
            return maps.scaled(maps.add([matrix, matrix.T]), 0.5), float(assume_psd)
        matrix = Matrix(matrix.dense())
    symmetric = (matrix.matrix + matrix.matrix.T) / 2
    diagonal = symmetric.diagonal()
    sign = -1.0 if (diagonal < 0).any() and not assume_psd else 1.0
    if (sign * diagonal < 0).any() and not (assume_psd and diagonal.min() >= -SLACK * diagonal.max()):
        return matrix, 0.0
    count = np.count_nonzero(symmetric if matrix.is_dense else symmetric.data)
    if count == np.count_nonzero(diagonal):
        return maps.diagonal(len(diagonal), np.abs(diagonal)), sign
    symmetric *= sign
    if assume_psd:
        entries = symmetric.toarray() if sp.issparse(symmetric) and len(diagonal) <= CHEAP_SIDE else symmetric
        spectrum = np.linalg.eigvalsh(entries) if len(diagonal) <= CHEAP_SIDE else np.zeros(1)
        return Matrix(symmetric), float(spectrum[0] >= -PLAINLY_INDEFINITE * spectrum[-1])
    return Matrix(symmetric), sign * _is_semidefinite(symmetric, sign * diagonal)


def _is_semidefinite(matrix: Array, diagonal: Array) -> bool:
    if (abs(matrix) @ (diagonal == 0).astype(float)).any():
        return False
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if sp.issparse(matrix):
        balanced = sp.diags_array(scale) @ matrix @ sp.diags_array(scale)
        factors = symmetric_factors(balanced + SLACK * sp.eye_array(len(scale)))
        return factors is not None and bool((factors.U.diagonal() > 0).all())
    try:
        np.linalg.cholesky(scale[:, None] * matrix * scale + SLACK * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        return False
    return True
