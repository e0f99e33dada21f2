"""`result.bound` lies on the right side of an optimum that is known otherwise, whatever the status."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

import nearpoint as nr

G = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
NEAREST = 0.52779046**2  # Higham, "Computing the nearest correlation matrix – a problem from finance"


def correlation():
    X = nr.Variable((3, 3), symmetric=True)
    return nr.Problem(nr.Minimize(nr.sum_squares(X - G) + 5), [nr.diag(X) == 1, X >> 0])


def test_it_meets_the_value_at_the_optimum():
    result = correlation().solve()
    assert result.bound == pytest.approx(5 + NEAREST, abs=1e-7)
    assert abs(result.value - result.bound) <= 1e-8 * NEAREST


def test_it_rises_towards_the_optimum_at_a_limit():
    with pytest.warns(nr.ConvergenceWarning):
        results = [correlation().solve("dykstra", max_iter=count) for count in (1, 2, 4)]
    assert all(result.status == "iteration_limit" for result in results)
    assert 5 < results[0].bound < results[1].bound < results[2].bound < 5 + NEAREST + 1e-8


@pytest.mark.filterwarnings("ignore::nearpoint.ConvergenceWarning")
@pytest.mark.parametrize(("method", "limit"), [("auto", None), ("admm", 3), ("admm", 20), ("augmented", 1)])
def test_it_is_from_above_for_a_maximum(method, limit):
    rng, x = np.random.default_rng(0), nr.Variable(8)
    A, c = rng.normal(size=(5, 8)), rng.normal(size=8)
    best = -linprog(-c, A, np.ones(5), bounds=(0, 2)).fun
    result = nr.Problem(nr.Maximize(c @ x), [A @ x <= 1, x >= 0, x <= 2]).solve(method, max_iter=limit)
    assert best - 1e-12 <= result.bound <= best + (math.inf if limit else 1e-7)


def test_it_is_in_the_units_of_a_norm():
    x = nr.Variable(2)
    assert nr.Problem(nr.Minimize(nr.norm(x - [3, 4]) + 1), [x <= 0]).solve().bound == pytest.approx(6)


def test_costs_that_cancel_at_their_bounds_leave_it_a_bound():
    x = nr.Variable(3, bounds=([0.1, 0, 1], [1, 0.1, 2]))
    assert nr.Problem(nr.Minimize(np.array([1e20, -1e20, -1]) @ x)).solve().bound <= -2


def test_each_problem_of_a_batch_has_its_own():
    x, target = nr.Variable(2), nr.Parameter(2)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.sum() <= 0])
    results = problem.solve_batch({target: np.outer([1, 2, 3, 4], np.ones(2))})
    assert [result.bound for result in results] == pytest.approx([2, 8, 18, 32])


def test_a_network_has_one():
    def node(level):
        return lambda x: nr.Problem(nr.Minimize(nr.sum_squares(x - level)), [x >= 0])

    assert nr.Network(1, [node(1.0), node(3.0)], [(0, 1)]).solve().bound == pytest.approx(2)


def test_there_is_none_without_a_convex_objective_and_a_point():
    x = nr.Variable(2)
    assert nr.Problem(None, [x.sum() == 1]).solve().bound is None
    assert nr.Problem(nr.Minimize(x[0]), [x.sum() == 1]).solve().bound is None
    assert nr.Problem(nr.Minimize(x[0]), [x.sum() <= 1, x >= 1]).solve().bound is None


def test_a_nonconvex_problem_reports_no_gap():
    x = nr.Variable(2)
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - [2, 1])), [x.within(nr.sets.Sparse(1))]).solve()
    assert (result.status, result.bound, list(result.residuals)) == (
        "stationary",
        None,
        ["feasibility", "stationarity"],
    )
    assert math.isnan(result.residuals["gap"])
