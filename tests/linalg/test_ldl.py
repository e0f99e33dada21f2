"""One symbolic factor serves every principal submatrix."""

import numpy as np
import pytest

from nearpoint.linalg import ldl


@pytest.mark.parametrize("density", [0.05, 0.3, 1.0])
def test_each_submatrix_is_solved_as_by_lapack(density):
    rng, n, m = np.random.default_rng(0), 22, 18
    rows, left = np.nonzero(rng.random((m, n)) < density)
    values, matrix = rng.normal(size=len(left)), np.zeros((n + m, n + m))
    matrix[left, n + rows] = matrix[n + rows, left] = values
    symbolic = ldl.analyse(n + m, left, n + rows, np.inf)[0]
    factor = ldl.allocate(symbolic)
    for share in (1.0, 0.7, 0.2, 0.0, 1.0):
        live, side = rng.random(n + m) < share, rng.normal(size=n + m)
        diagonal = np.r_[rng.uniform(0.1, 2, n), -rng.uniform(0.1, 2, m)]
        expected = np.zeros(n + m)
        expected[live] = np.linalg.solve((matrix + np.diag(diagonal))[np.ix_(live, live)], side[live])
        ldl.factorise(symbolic, factor, values, np.where(live, diagonal, np.inf))
        ldl.substitute(factor, side)
        np.testing.assert_allclose(side, expected, atol=1e-10)
