"""The block form and the three PALM methods."""

import numpy as np
import pytest
import scipy.optimize
import sympy

import nearpoint as nr
from nearpoint import sets

METHODS = ["palm_i", "palm_e", "palm_f"]


def rank_one(start=None):
    u, v = nr.Variable((2, 1), name="u", value=start), nr.Variable((1, 2), name="v", nonneg=True)
    v.value = None if start is None else np.transpose(start)
    return nr.Problem(nr.Minimize(nr.sum_squares(np.array([[1, 2], [2, 4]]) - u @ v))), u, v


def test_a_seeded_start_finds_the_exact_factors():
    problem, _, _ = rank_one()
    assert (problem.compile().form, problem.compile().method) == ("block", "palm_i")
    result = problem.solve()
    assert result.status == "stationary"
    assert result.value < 1e-12
    np.testing.assert_array_equal(result["u"], rank_one()[0].solve()["u"])


def test_a_zero_gradient_is_stationary_and_restarts_do_better():
    assert rank_one(np.zeros((2, 1)))[0].solve().value == 25
    result = rank_one(np.zeros((2, 1)))[0].solve(restarts=2)
    assert (result.status, result.value < 1e-12) == ("stationary", True)


def test_factorisation_of_rank_one_matches_the_singular_value_decomposition():
    data = np.random.default_rng(0).random((30, 20))
    U, V = nr.Variable((30, 1), nonneg=True), nr.Variable((1, 20), nonneg=True)
    result = nr.Problem(nr.Minimize(nr.sum_squares(U @ V - data))).solve()
    assert result.status == "stationary"
    assert result.value == pytest.approx((np.linalg.svd(data)[1][1:] ** 2).sum(), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sigma", [None, 30.0])
def test_slices_in_ellipsoids_meet_the_kkt_conditions(method, sigma):
    rng = np.random.default_rng(1)
    A, b, B = rng.standard_normal((12, 12)), rng.standard_normal(12), np.diag([1.0, 3, 10, 100])
    z = nr.Variable(12, name="z", value=rng.standard_normal(12))
    limits = [0.5 * nr.quad_form(z[k : k + 4], B) <= 1 for k in (0, 4, 8)]
    problem = nr.Problem(nr.Minimize(0.5 * nr.quad_form(z, A) + b @ z), limits)
    assert "z[4:8]" in problem.compile().explain()
    result = problem.solve(method, sigma=sigma)
    assert (result.status, result.method) == ("stationary", method)
    normals = np.concatenate([c.dual_value * B @ x for c, x in zip(limits, z.value.reshape(3, 4))])
    np.testing.assert_allclose((A + A.T) / 2 @ z.value + b + normals, 0, atol=1e-5)
    assert max(x @ B @ x / 2 for x in z.value.reshape(3, 4)) <= 1 + 1e-7


@pytest.mark.parametrize("epsilon", ["polynomial", "geometric", lambda k: 1 / (k + 1)])
def test_polytope_blocks_reach_the_best_assignment(epsilon):
    cost = np.random.default_rng(2).random((6, 6))
    X, Y = nr.Variable((6, 6), nonneg=True, name="X"), nr.Variable(2, nonneg=True, name="Y")
    constraints = [nr.sum(X, axis=0) == 1, nr.sum(X, axis=1) == 1, nr.sum(Y) == 1]
    objective = nr.sum(nr.multiply(cost, X)) * (Y[0] + 2 * Y[1])
    result = nr.Problem(nr.Minimize(objective), constraints).solve(epsilon=epsilon)
    assert result.status == "stationary"
    assert result.value == pytest.approx(cost[scipy.optimize.linear_sum_assignment(cost)].sum(), abs=1e-7)
    assert sum(step.inner for step in result.history) > 0


def test_a_constraint_that_couples_variables_merges_their_blocks():
    x, y, w = (nr.Variable(name=name, nonneg=True) for name in "xyw")
    problem = nr.Problem(nr.Maximize(x * y * w), [x + 2 * y <= 4, w <= 3])
    assert "x, y" in problem.compile().explain()
    assert problem.solve().value == pytest.approx(6, abs=1e-6)


def test_exact_nonconvex_projections_give_principal_components():
    data = np.random.default_rng(3).standard_normal((40, 8))
    spectrum = np.linalg.eigvalsh(data.T @ data)
    Q, q = nr.Variable((8, 3)), nr.Variable(8)
    objective = nr.sum_squares(data @ Q) + nr.sum_squares(data @ q)
    result = nr.Problem(nr.Maximize(objective), [Q.within(sets.Stiefel()), q.within(sets.Sphere())]).solve()
    assert (result.status, result.method) == ("stationary", "palm_i")
    assert result.value == pytest.approx(spectrum[-3:].sum() + spectrum[-1], rel=1e-9)


def test_a_sparse_block_recovers_a_sparse_signal():
    rng = np.random.default_rng(4)
    A, truth = rng.standard_normal((60, 80)), np.zeros(80)
    truth[[3, 40, 77]] = 2, -3, 1.5
    x = nr.Variable(80, value=np.zeros(80))
    result = nr.Problem(nr.Minimize(nr.sum_squares(A @ x - A @ truth)), [x.within(sets.Sparse(3))]).solve()
    assert result.status == "stationary"
    np.testing.assert_allclose(x.value, truth, atol=1e-6)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_callable_with_an_l1_penalty_is_soft_thresholding(nonneg):
    target, x = np.array([3.0, -2.0, 0.2]), nr.Variable(3, nonneg=nonneg)
    loss = nr.function(lambda u: np.sum((u - target) ** 2) / 2, lambda u: u - target, x)
    assert nr.Problem(nr.Minimize(loss + 0.5 * nr.norm(x, 1))).solve().status == "stationary"
    np.testing.assert_allclose(x.value, [2.5, 0 if nonneg else -1.5, 0], atol=1e-7)


@pytest.mark.parametrize("scale", [1e-10, 1.0, 1e10])
def test_a_formula_reaches_rosenbrocks_minimum_at_any_scale(scale):
    a, b = sympy.symbols("a b")
    x = nr.Variable(2, value=[-1.2, 1.0])
    objective = scale * nr.formula(100 * (b - a**2) ** 2 + (1 - a) ** 2, {a: x[0], b: x[1]})
    assert nr.Problem(nr.Minimize(objective)).solve().status == "stationary"
    np.testing.assert_allclose(x.value, 1, atol=1e-4)


def test_an_empty_block_is_infeasible_by_name():
    u, v = nr.Variable(3, name="u"), nr.Variable(3, name="v")
    constraints = [nr.norm(u) <= 1, v >= 1, nr.sum(v) <= 1]
    result = nr.Problem(nr.Minimize(u @ v), constraints).solve()
    assert (result.status, result.conflict) == ("infeasible", ("v >= 1", "sum(v) <= 1"))


def test_an_objective_that_falls_for_ever_names_its_block():
    u, v = nr.Variable(2, name="bounded"), nr.Variable(2, name="free")
    with pytest.warns(nr.ConvergenceWarning, match="block free"):
        result = nr.Problem(nr.Minimize(u @ v), [u >= 1, u <= 2]).solve()
    assert result.status == "stalled"


def test_a_nan_gradient_names_its_block():
    u, v = nr.Variable(2, name="good"), nr.Variable(2, name="bad")
    broken = nr.function(np.sum, lambda at: at * np.nan, v)
    with pytest.raises(nr.ModelError, match="block bad"):
        nr.Problem(nr.Minimize(nr.sum(nr.sin(u)) + broken)).solve()


def test_a_kink_is_not_called_stationary():
    x = nr.Variable(2, value=[1.0, 1.0])
    kinked = nr.function(
        lambda u: abs(u[0] - u[1]) + 0.1 * u.sum(),
        lambda u: np.array([1, -1]) * (1 if u[0] >= u[1] else -1) + 0.1,
        x,
    )
    with pytest.warns(nr.ConvergenceWarning):
        assert nr.Problem(nr.Minimize(kinked)).solve(max_iter=50).status != "stationary"


def test_a_plainly_indefinite_matrix_is_not_taken_for_convex():
    x = nr.Variable(2)
    objective = nr.quad_form(x, np.array([[1.0, 2], [2, 1]]), assume_PSD=True)
    result = nr.Problem(nr.Minimize(objective), [nr.norm(x) <= 1]).solve()
    assert (result.status, result.value) == ("stationary", pytest.approx(-1))
