"""Limits, warm starts, callbacks, results and `project`."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr

rng = np.random.default_rng(0)
A, V = rng.standard_normal((30, 20)), 3 * rng.standard_normal(20)


def model(matrix=A, target=V):
    x = nr.Variable(20, name="x")
    constraints = [matrix @ x <= 1, nr.norm(x) <= 2, x >= -0.5]
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints), x


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_warns_keeps_a_point_and_can_be_resumed(limit, status):
    problem, x = model()
    with pytest.warns(nr.ConvergenceWarning, match=status):
        result = problem.solve("dykstra", **limit)
    assert result.status == problem.status == status
    assert result.iterations <= 1
    assert x.value.min() >= -0.5
    assert problem.solve("dykstra").status == "optimal"


def test_warm_start():
    problem, _ = model()
    cold = problem.solve("dykstra")
    assert problem.solve("dykstra").iterations < cold.iterations / 4
    assert problem.solve("dykstra", warm_start=False).iterations == cold.iterations


def test_callback_stops_the_solve():
    result = model()[0].solve("dykstra", callback=lambda progress: progress.iteration == 3)
    assert (result.status, result.iterations, len(result.history)) == ("stopped", 3, 3)


def test_result_is_immutable():
    problem, x = model()
    result = problem.solve("dykstra")
    assert_array_equal(result["x"], x.value)
    assert result.value == pytest.approx(np.sum((x.value - V) ** 2))
    assert max(result.residuals.values()) <= 1e-8
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.status = "stalled"
    with pytest.raises(ValueError, match="read-only"):
        result[x][0] = 1


@pytest.mark.parametrize("option", [{"tol": 0}, {"max_iter": -1}, {"speed": 2}, {"method": "magic"}])
def test_bad_option(option):
    with pytest.raises(nr.ModelError, match=next(iter(option))):
        model()[0].solve(**option)


@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator])
def test_every_kind_of_matrix_gives_one_answer_and_is_left_unchanged(kind):
    matrix, target = A.copy(), V.copy()
    expected, found = (model(given, target)[0].solve("dykstra") for given in (matrix, kind(matrix)))
    assert found.status == expected.status == "optimal"
    assert_allclose(found["x"], expected["x"], atol=1e-6)
    assert_array_equal(matrix, A)
    assert_array_equal(target, V)
    assert matrix.flags.writeable and target.flags.writeable


def test_no_objective_asks_for_a_feasible_point():
    x = nr.Variable(20)
    assert nr.Problem(None, [A[:5] @ x == 1, x <= 0.3]).solve("dykstra").status == "feasible"
    assert_allclose(A[:5] @ x.value, 1, atol=1e-6)


def test_project():
    ball, halfspace = nr.sets.Ball(), nr.sets.Halfspace([1, 0], 0.28)
    assert_allclose(nr.project([3, 4], ball), [0.6, 0.8])
    assert_allclose(nr.project([3, 4], ball, halfspace), [0.28, 0.96], atol=1e-7)
    with pytest.raises(nr.SolveError) as caught:
        nr.project([3, 4], ball, halfspace, method="dykstra", max_iter=1)
    assert caught.value.result.status == "iteration_limit"
