import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from nearpoint.linalg import kkt
from nearpoint.linalg.kkt import Kkt, Rows, cholesky, solve_refined

SHAPES = [(5, 60, 1, "rows"), (90, 40, 1, "columns"), (30, 500, 0.05, "rows"), (900, 800, 0.003, "sparse")]


def system(m, n, density):
    rng = np.random.default_rng(0)
    rows = sp.random_array((m, n), density=density, rng=rng, format="csr")
    return rng, rows, rng.uniform(0.5, 2, n), rng.uniform(0.1, 10, m)


def close(found, expected):
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(("m", "n", "density", "way"), SHAPES)
@pytest.mark.parametrize("faint", [False, True])
@pytest.mark.parametrize("pivoted", [False, True])
def test_normal_equations_of_every_shape(m, n, density, way, faint, pivoted):
    rng, rows, diagonal, weights = system(m, n, density)
    diagonal[rows.indices[:2]] *= 1e-9 if faint else 1.0
    right, whole = rng.standard_normal(n), np.diag(diagonal) + rows.toarray().T * weights @ rows.toarray()
    found = Kkt(diagonal, [Rows(rows.toarray() if density == 1 else rows, weights)])
    assert found.way == way and 0 < found.cost < n**3
    close(found.factor(pivoted)(right), np.linalg.solve(whole, right))


@pytest.mark.parametrize(("m", "n", "density", "way"), SHAPES)
@pytest.mark.parametrize("pivoted", [False, True])
def test_multipliers_beside_rigid_rows_and_a_full_corner(m, n, density, way, pivoted):
    rng, rows, diagonal, weights = system(m, n, density)
    weights[:2], extra, corner = 1e9, rng.standard_normal((2, n)), np.array([[2.0, 1], [1, 3]])
    found = Kkt(diagonal, [Rows(rows, weights), Rows(extra, np.full(2, np.inf), corner)], rigid=1e4)
    stacked = sp.vstack([rows, extra])
    whole = sp.block_array(
        [[np.diag(diagonal), stacked.T], [stacked, -sp.block_diag([np.diag(1 / weights), corner])]]
    )
    right = rng.standard_normal(n + m + 2)
    assert found.way == way
    close(found.factor(pivoted)(right), np.linalg.solve(whole.toarray(), right))


def test_a_band_needs_no_ordering(monkeypatch):
    n = 3000
    second = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    x = np.cos(np.arange(n))
    monkeypatch.setattr(kkt, "ldl", None)
    solve = Kkt(np.ones(n), [Rows(second, np.full(n - 2, 50.0))]).factor()
    close(solve(x + 50 * second.T @ (second @ x)), x)


@pytest.mark.parametrize("n", [20, 2000])
def test_refinement_projects_on_equations_of_any_weight(n):
    pairs, a = sp.kron(sp.eye_array(n // 2), [[1.0, -1]], format="csr"), np.cos(np.arange(n))
    found = solve_refined(np.ones(n), Rows(pairs, np.full(n // 2, 1e16)), a)
    assert_allclose(found, np.repeat(a.reshape(-1, 2).mean(axis=1), 2), atol=1e-14)


def test_leading_diagonal_rows_are_eliminated_and_an_indefinite_matrix_is_refused():
    matrix = np.array([[2.0, 0, 1], [0, 3, 1], [1, 1, 4]])
    close(cholesky(matrix, diagonal_rows=2)(matrix @ [1, 2, 3]), [1, 2, 3])
    assert cholesky(matrix - 2 * np.eye(3)) is None
