"""One symbolic factor serves every principal submatrix."""

import numpy as np
import pytest

from nearpoint.linalg import ldl


def checked_against_lapack(rng, m, n, rows, left, uses):
    values, matrix = rng.normal(size=len(left)), np.zeros((n + m, n + m))
    matrix[left, n + rows] = matrix[n + rows, left] = values
    symbolic = ldl.analyse(n + m, left, n + rows, np.inf, uses)[0]
    factor = ldl.allocate(symbolic)
    for share in (1.0, 0.7, 0.2, 0.0, 1.0):
        live, side = rng.random(n + m) < share, rng.normal(size=n + m)
        diagonal = np.r_[rng.uniform(0.1, 2, n), -rng.uniform(0.1, 2, m)]
        expected = np.zeros(n + m)
        expected[live] = np.linalg.solve((matrix + np.diag(diagonal))[np.ix_(live, live)], side[live])
        ldl.factorise(symbolic, factor, values, np.where(live, diagonal, np.inf))
        ldl.substitute(symbolic, factor, side)
        np.testing.assert_allclose(side, expected, atol=1e-10)
    return symbolic


@pytest.mark.parametrize("density", [0.03, 0.3, 1.0])
@pytest.mark.parametrize("uses", [1, 1e9])
@pytest.mark.parametrize(("m", "n"), [(18, 22), (90, 70)])
def test_each_submatrix_is_solved_as_by_lapack(density, uses, m, n):
    rng = np.random.default_rng(0)
    rows, left = map(np.array, np.nonzero((rng.random((m, n)) < density) | (np.arange(m) == 3)[:, None]))
    checked_against_lapack(rng, m, n, rows, left, uses)


@pytest.mark.parametrize("uses", [1, 1e9])
def test_a_wide_band_with_holes_is_padded_to_supernodes_and_still_solved(uses):
    rng, (m, n) = np.random.default_rng(1), (500, 400)
    rows = np.arange(m).repeat(4)
    left = np.minimum(rows * n // m + np.tile([0, 1, 20, 45], m) + 2 * (rng.random(4 * m) < 0.3), n - 1)
    symbolic = checked_against_lapack(rng, m, n, *np.divmod(np.unique(rows * n + left), n), uses)
    is_long = np.diff(symbolic.starts) > 30
    assert is_long.sum() > 50 and np.mean(symbolic.supernodes[is_long] > 0) > 0.9
