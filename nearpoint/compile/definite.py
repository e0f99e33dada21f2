"""Whether a quadratic form is convex or concave, up to the rounding that its entries show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import EPS, Array, symmetrised
from nearpoint.linalg.dense import eigh, eigvalsh, lapack
from nearpoint.linalg.sparse import unpivoted_factors
from nearpoint.maps import LinearMap, Matrix

# Negative eigenvalues, at unit diagonal, that are put down to float64 itself:
NOISE = 64 * EPS  # in the factorisation that tests the matrix
SLACK = 1e-11  # in the computation that made it

CHEAP_SIDE = 200  # up to this side, even a matrix that is sparse or assumed semidefinite gets its eigenvalues
PLAINLY_INDEFINITE = 1e-4  # a share of the largest eigenvalue that is refused even under an assumption
PROBE_SIDE = 1000  # a matrix-free matrix up to this side is written out in order to test it

# Entries that end early were typed rather than rounded, in whatever unit, and are taken to be exact.
FEWEST_DECIMALS = 6
FEWEST_BITS = 21  # of the 24 in a float32
FEWEST_STEPS = 50  # of the last decimal, in the largest entry
TYPED_SIDE, TYPED_STEPS = 4, 2000  # a matrix this small needs more, since any short one looks rounded
VISIBLE = 16  # any number seems to end at a decimal that is within a few of its last bits
MOST_DECIMALS = 22  # larger powers of 10 are not float64 numbers
SPREAD = 2.0  # k independent errors a row, each up to 1, give eigenvalues up to about 1.15·√k
NO_TIE = 1 - 1e-3  # a pair that only errors of exactly half a step could explain is not explained
HALVINGS = 8  # of the shift of a large sparse matrix; each costs a factorisation


class Form(NamedTuple):
    """A positive semidefinite Q and a sign with sign · xᵀPx = xᵀQx. The sign is 0 if there is none.

    If P is semidefinite only up to its rounding, 0 ≤ xᵀQx − sign · xᵀPx ≤ Σ raisedᵢ xᵢ² instead.
    """

    matrix: LinearMap
    sign: float
    raised: Array | None = None


def definiteness(matrix: LinearMap, assume_psd: bool) -> Form:
    """The form of the matrix P."""
    if not isinstance(matrix, Matrix):
        if assume_psd or matrix.shape[0] > PROBE_SIDE:
            return Form(maps.scaled(maps.add([matrix, matrix.T]), 0.5), float(assume_psd))
        matrix = Matrix(matrix.dense())
    diagonal = matrix.matrix.diagonal()
    sign = -1.0 if (diagonal < 0).any() and not assume_psd else 1.0
    if (sign * diagonal < 0).any() and not (assume_psd and diagonal.min() >= -SLACK * diagonal.max()):
        return Form(matrix, 0.0)
    symmetric = symmetrised(matrix.matrix) if matrix.is_dense else (matrix.matrix + matrix.matrix.T) / 2
    count = np.count_nonzero(symmetric if matrix.is_dense else symmetric.data)
    if count == np.count_nonzero(diagonal):
        return Form(maps.diagonal(len(diagonal), np.abs(diagonal)), sign)
    symmetric *= sign
    if (assume_psd and len(diagonal) > CHEAP_SIDE) or _is_semidefinite(symmetric, 0.0):
        return Form(Matrix(symmetric), sign)
    errors = _rounding(matrix)
    if errors is not None and (allowed := _explained(symmetric, errors)) is not None:
        mended, raised = _mended(symmetric, errors, allowed)
        return Form(Matrix(mended), sign, raised)
    if _is_semidefinite(symmetric, SLACK * np.abs(diagonal)):
        return Form(Matrix(symmetric), sign)
    if not assume_psd:
        return Form(matrix, 0.0)
    spectrum = eigvalsh(Matrix(symmetric).dense())
    return Form(Matrix(symmetric), float(spectrum[0] >= -PLAINLY_INDEFINITE * spectrum[-1]))


def _is_semidefinite(matrix: Array, shift: Array) -> bool:
    """Whether the matrix is, once `shift` is added to its diagonal."""
    diagonal = matrix.diagonal() + shift
    if (abs(matrix) @ (diagonal <= 0).astype(float)).any():
        return False
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    lift = NOISE + shift * scale**2
    if sp.issparse(matrix):
        factors = unpivoted_factors(
            sp.diags_array(scale) @ matrix @ sp.diags_array(scale) + sp.diags_array(lift)
        )
        return factors is not None and bool((factors.U.diagonal() > 0).all())
    return not lapack("dpotrf", (scale[:, None] * matrix * scale + np.diag(lift)).T, overwrite_a=True)[1]


def _rounding(matrix: Matrix) -> Array | None:
    """e such that rounding has moved entry (i, j) by at most √(eᵢeⱼ); None if the digits show no rounding."""
    entries = np.abs(matrix.matrix.ravel() if matrix.is_dense else matrix.matrix.data)
    entries, diagonal = entries[entries > 0], np.abs(matrix.matrix.diagonal())
    mantissas = np.frexp(entries)[0]

    def whole(factor: float, numbers: Array, precision: float = 0.0) -> bool:
        # The first few entries settle most cases.
        parts = (factor * part for part in (numbers[:100], numbers))
        return all((np.abs(part - np.rint(part)) <= precision * part).all() for part in parts)

    single = whole(2.0**24, mantissas) and not whole(2.0 ** (FEWEST_BITS - 1), mantissas)
    precision = 2.0**-24 if single else 2 * EPS
    decimals = next((d for d in range(MOST_DECIMALS + 1) if whole(10.0**d, entries, precision)), 0)
    step = 10.0**-decimals
    steps = TYPED_STEPS if len(diagonal) <= TYPED_SIDE else FEWEST_STEPS
    visible = step > VISIBLE * precision * entries.min()
    if visible and decimals >= FEWEST_DECIMALS and diagonal.max() >= steps * step:
        return step / 2 + precision * diagonal
    return precision * diagonal if single else None


def _explained(matrix: Array, errors: Array) -> Array | None:
    """The most that rounding can be expected to take from each diagonal entry, if that restores the matrix.

    Zeros count as exact, so that a small indefinite block cannot hide among many other rows.
    """
    entries, tops = sp.coo_array(matrix), np.sqrt(matrix.diagonal() + NO_TIE * errors)
    rows, columns = entries.coords
    least = np.abs(entries.data) - NO_TIE * np.sqrt(errors[rows]) * np.sqrt(errors[columns])
    if not (least <= tops[rows] * tops[columns]).all():
        return None
    others = np.bincount(rows[rows != columns], minlength=len(errors))
    allowed = np.where(others, np.minimum(others + 1, SPREAD * np.sqrt(others + 1)), 0.0) * errors
    return allowed if _is_semidefinite(matrix, allowed) else None


def _mended(matrix: Array, errors: Array, allowed: Array) -> tuple[Array, Array]:
    """A semidefinite matrix just above this one, and a diagonal that bounds the difference.

    It is the nearest one in units of the errors. A large sparse matrix gets a shift, which keeps it sparse.
    """
    if sp.issparse(matrix) and len(errors) > CHEAP_SIDE:
        for _ in range(HALVINGS):
            if not _is_semidefinite(matrix, allowed / 2):
                break
            allowed = allowed / 2
        return matrix + sp.diags_array(allowed), allowed
    mended, coupled = np.array(Matrix(matrix).dense()), np.flatnonzero(allowed)
    block, raised = np.ix_(coupled, coupled), np.zeros(len(errors))
    # The first pass leaves errors of the size of the largest entries' last bits, which small rows would feel.
    for scaling in (errors[coupled], (errors + matrix.diagonal())[coupled]):
        roots = np.sqrt(scaling)
        spectrum, basis = eigh(mended[block] / roots[:, None] / roots)
        lack = roots[:, None] * basis[:, spectrum < 0] * np.sqrt(-spectrum[spectrum < 0])
        mended[block] += lack @ lack.T
        raised[coupled] += max(-spectrum[0], 0.0) * scaling
    return mended, raised
