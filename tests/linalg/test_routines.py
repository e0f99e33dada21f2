"""Total variation, weighted normal equations, Anderson's mixing and the estimate of fill, against others' answers."""

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

from nearpoint.linalg.anderson import Anderson
from nearpoint.linalg.box_equations import BoxEquations
from nearpoint.linalg.total_variation import along_line
from nearpoint.maps import Matrix
from nearpoint.maps.cost import fill_of


@pytest.mark.parametrize("seed", range(5))
def test_total_variation_with_uneven_prices(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.standard_normal(40), rng.uniform(0.2, 5, 40)
    down, up = rng.random((2, 39)) * (rng.random((2, 39)) < 0.8) * [[-1], [1]]
    x = cp.Variable(40)
    prices = up @ cp.pos(cp.diff(x)) - down @ cp.neg(cp.diff(x))
    cp.Problem(cp.Minimize(weights @ cp.square(x - values) / 2 + prices)).solve(
        "CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    np.testing.assert_allclose(along_line(values, weights, down, up), x.value, atol=1e-5)


def test_an_infinite_price_for_falling_gives_isotonic_regression():
    rng = np.random.default_rng(0)
    values, weights = 1e6 + rng.standard_normal(200) + np.linspace(0, 3, 200), rng.uniform(0.2, 5, 200)
    found = along_line(values, weights, np.full(199, -np.inf), np.zeros(199))
    np.testing.assert_allclose(found, isotonic_regression(values, weights=weights).x, rtol=1e-14)


def test_mixing_solves_a_slow_linear_iteration_in_about_its_dimension():
    rates, shift = np.linspace(0.5, 0.999, 6), np.ones(6)
    x, anderson = np.zeros(6), Anderson(6)
    for _ in range(20):
        image = rates * x + shift
        x = anderson.retreat() if anderson.refuses(image - x) else anderson.advance(image, image - x)
    np.testing.assert_allclose(x, shift / (1 - rates), rtol=1e-6)


def _differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


@pytest.mark.parametrize(
    "rows",
    [
        _differences(3000),
        sp.vstack([sp.kron(_differences(50), sp.eye_array(50)), sp.kron(sp.eye_array(50), _differences(50))]),
        sp.vstack([_differences(2000), np.ones((1, 2000))]),
        sp.random_array((800, 1200), density=0.004, rng=0),
    ],
    ids=["a chain", "a grid", "a chain and a total", "random"],
)
def test_the_estimate_of_fill_is_near_a_real_factors(rows):
    m, n = rows.shape
    saddle = sp.block_array([[sp.eye_array(n), rows.T], [rows, -sp.eye_array(m)]], format="csc")
    real = qdldl.Solver(sp.csc_matrix(saddle)).factors()[0].nnz
    assert real / 2 <= fill_of([Matrix(sp.csr_array(rows))], n).entries <= 3 * real


@pytest.mark.parametrize("spread", [1.0, 1e3])
def test_a_box_under_dependent_equations(spread):
    rng, n = np.random.default_rng(0), 7
    sums = sp.vstack(
        [sp.kron(sp.eye_array(n), np.ones((1, n))), 3 * sp.kron(np.ones((1, n)), sp.eye_array(n))]
    )
    side, target, x = np.repeat([1.0, 3.0], n), spread * rng.standard_normal(n * n), cp.Variable(n * n)
    peer = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [sums @ x == side, x >= 0, x <= 0.6])
    peer.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    region = BoxEquations(np.zeros(n * n), np.full(n * n, 0.6), sp.csr_array(sums), side)
    found = region.project(target, np.zeros(2 * n), 1e-9, False)
    assert found.is_accurate
    np.testing.assert_allclose(found.x, x.value, atol=1e-6)
    np.testing.assert_allclose(found.x + sums.T @ found.rows + found.bounds, target, atol=1e-10)
    assert region.project(target, found.rows, 1e-9, False).steps == 0
    assert (
        not BoxEquations(np.zeros(n * n), np.full(n * n, 0.1), sp.csr_array(sums), side)
        .project(target, np.zeros(2 * n), 1e-9, False)
        .is_accurate
    )
