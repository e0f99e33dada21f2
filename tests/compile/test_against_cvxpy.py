"""One model text, run by nearpoint and by CVXPY: the points, values and dual values must agree."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import nearpoint as nr

rng = np.random.default_rng(0)
V, W, A = 2 * rng.standard_normal(6), rng.uniform(0.5, 3, 6), rng.standard_normal((4, 6))
G, B = rng.standard_normal((4, 4)), rng.uniform(0.1, 0.5, 4)
P = A.T @ A + np.eye(6)
BAND = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(6, 6)).tocsr()

CONSTRAINTS = {
    "bounds": lambda m, x: [x >= -0.5, 2 * x[:3] <= 0.4, -x[5] >= 0.1],
    "rows": lambda m, x: [A[:3] @ x <= B[:3], A[3] @ x == 1],
    "sparse rows": lambda m, x: [BAND @ x >= -W],
    "scalar rows": lambda m, x: [x[i] + 2 * x[i + 1] <= 0.1 * i for i in range(5)],
    "simplex": lambda m, x: [x >= 0, m.sum(x) == 1],
    "knapsack": lambda m, x: [x >= 0, x <= 0.4, W @ x <= 1],
    "monotone": lambda m, x: [m.diff(x) >= 0],
    "ball": lambda m, x: [2 * m.norm(A @ x - B) <= 1],
    "1-ball": lambda m, x: [m.norm(x - 0.1, 1) <= 1],
    "3-ball": lambda m, x: [m.norm(x, 3) <= 1],
    "inf-ball": lambda m, x: [m.norm(A @ x, "inf") <= 0.3],
    "squared ball": lambda m, x: [m.sum_squares(x[:3]) + 2 * m.sum_squares(x[3:]) <= 2],
    "cone": lambda m, x: [2 * m.norm(x[:4]) <= x[4] + 1],
    "ellipsoid": lambda m, x: [m.quad_form(x, P) + W @ x <= 1],
    "abs": lambda m, x: [m.abs(x - 0.1) <= W / 4],
    "max and min": lambda m, x: [m.max(x) <= 0.2, m.min(x) >= -0.3],
    "exp": lambda m, x: [m.sum(m.exp(x)) <= 3],
    "log": lambda m, x: [m.sum(m.log(x + 1)) >= 1],
    "parabolas": lambda m, x: [m.square(x[:3]) <= x[3:]],
    "mixed level set": lambda m, x: [m.sum(m.huber(x, 0.5)) + m.norm(x, 1) <= 1],
    "composition": lambda m, x: [m.sum_squares(m.pos(x)) <= 0.5],
}
OBJECTIVES = {
    "distance": lambda m, x: m.Minimize(m.sum_squares(x - V)),
    "weights": lambda m, x: m.Minimize(m.sum_squares(m.multiply(W, x - V))),
    "dense metric": lambda m, x: m.Minimize(m.quad_form(x - V, P)),
    "sparse metric": lambda m, x: m.Minimize(m.quad_form(x, BAND) - 4 * V @ x),
    "ridge": lambda m, x: m.Minimize(m.sum_squares(A @ x - B) + 3 * m.sum_squares(x - V)),
    "norm": lambda m, x: m.Minimize(3 * m.norm(x - V) + 1),
    "maximum": lambda m, x: m.Maximize(V @ x - m.sum_squares(x) / 2),
    "term": lambda m, x: m.Minimize(m.sum_squares(x - V) + 0.3 * m.norm(A @ x + B, 1)),
}
ON_MATRICES = {
    "correlation": (True, lambda m, X: [m.diag(X) == 1, X >> 0]),
    "between": (True, lambda m, X: [X >> 0.1 * np.eye(4), X << np.eye(4)]),
    "unsymmetric": (False, lambda m, X: [X >> 0]),
    "row simplices": (False, lambda m, X: [X >= 0, m.sum(X, axis=1) == 1]),
    "column balls": (False, lambda m, X: [m.norm(X, 2, axis=0) <= B]),
    "nuclear": (False, lambda m, X: [m.norm(X, "nuc") <= 2]),
    "spectral": (False, lambda m, X: [m.norm(X, 2) <= 1]),
}


def assert_agree(model):
    (ours, x), (theirs, reference) = model(nr), model(cp)
    theirs.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert ours.solve("dykstra").status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    assert_allclose(x.value, reference.value, atol=1e-4)
    for mine, other in zip(ours.constraints, theirs.constraints):
        assert np.max(mine.violation()) <= 1e-6
        assert_allclose(np.ravel(mine.dual_value), np.ravel(other.dual_value), rtol=1e-3, atol=1e-3)


pytestmark = [
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
    pytest.mark.usefixtures("each_way"),
]
PAIRS = [(o, c) for o in list(OBJECTIVES)[:3] for c in CONSTRAINTS]
PAIRS += [(o, c) for o in list(OBJECTIVES)[3:] for c in ("rows", "simplex", "ball")]


@pytest.mark.parametrize(("objective", "constraints"), PAIRS)
def test_vector_model(objective, constraints):
    def model(m):
        x = m.Variable(6)
        return m.Problem(OBJECTIVES[objective](m, x), CONSTRAINTS[constraints](m, x)), x

    assert_agree(model)


@pytest.mark.parametrize("name", ON_MATRICES)
def test_matrix_model(name):
    symmetric, constraints = ON_MATRICES[name]

    def model(m):
        X = m.Variable((4, 4), symmetric=symmetric)
        return m.Problem(m.Minimize(m.sum_squares(X - G)), constraints(m, X)), X

    assert_agree(model)


@pytest.mark.parametrize("slack_cost", ["sum_squares", "sum"])
def test_several_variables(slack_cost):
    def model(m):
        x, slack, t = m.Variable(6), m.Variable(4, nonneg=True), m.Variable()
        cost = m.sum_squares(x - V) + getattr(m, slack_cost)(slack) + 3 * m.square(t)
        return m.Problem(m.Minimize(cost), [A @ x + 1 <= slack, m.norm(x) <= t]), m.hstack([x, slack])

    assert_agree(model)


def test_each_parameter_is_followed_on_a_new_solve():
    x = nr.Variable(6)
    values = [V, W, A, B, np.array(1.0)]
    parameters = [nr.Parameter(value.shape, value=value) for value in values]

    def model(m, x, v, w, a, b, r):
        return m.Problem(
            m.Minimize(m.sum_squares(m.multiply(w, x - v))), [a @ x <= b, m.norm(x) <= r, x <= r]
        )

    problem = model(nr, x, *parameters)
    problem.solve("dykstra")
    for k, parameter in enumerate(parameters):
        parameter.value = values[k] = values[k] * np.random.default_rng(k).uniform(0.3, 2, values[k].shape)
        reference = cp.Variable(6)
        model(cp, reference, *values).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert problem.solve("dykstra").status == "optimal"
        assert_allclose(x.value, reference.value, atol=1e-4)


def test_large_sparse_metric_against_its_optimality_system():
    n, x = 1200, nr.Variable(1200)
    metric = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    target, budget = np.sin(np.arange(n)), nr.sum(x) == 100
    assert (
        nr.Problem(nr.Minimize(nr.quad_form(x - target, metric)), [budget]).solve("dykstra").status
        == "optimal"
    )
    direction = sp.linalg.spsolve(metric, np.ones(n))
    step = (100 - target.sum()) / direction.sum()
    assert_allclose(x.value, target + step * direction, atol=1e-7)
    assert budget.dual_value == pytest.approx(-2 * step)


@pytest.mark.parametrize(
    ("name", "rewrite"),
    [
        ("scalar rows", "merged 5 sets of rows"),
        ("simplex", "one set, Simplex"),
        ("knapsack", "one set, Knapsack"),
        ("monotone", "one set, Monotone"),
        ("ball", "recognised a ball"),
        ("squared ball", "recognised a ball"),
        ("cone", "recognised a norm cone"),
        ("ellipsoid", "recognised an ellipsoid"),
        ("exp", "level set"),
    ],
)
def test_structure_is_found(name, rewrite):
    x = nr.Variable(6)
    problem = nr.Problem(OBJECTIVES["distance"](nr, x), CONSTRAINTS[name](nr, x))
    assert rewrite in " ".join(problem.compile("dykstra").explain().split())
