"""The examples of Wang and Pong, "Convergence rate analysis of a Dykstra-type projection algorithm"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr


def test_iterates_follow_example_5_1():
    x, target, points = nr.Variable(3), np.array([1.0, -1.0, 1.0]), []
    constraints = [nr.norm(x[:2]) <= -x[2], x[0] == 0]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target) / 2), constraints)
    with pytest.warns(nr.ConvergenceWarning):
        problem.solve("dykstra", accelerate=False, max_iter=30, callback=lambda p: points.append(p[x].copy()))
    assert len(points) == 30
    a = 1.0
    for point in points:  # equation (5.24)
        root = np.hypot(a, 1)
        a *= (1 + 1 / root) / 2
        first, second = np.array([a, -(1 + 1 / root) / 2, (1 + root) / 2]), np.array([1 - a, 0, 0])
        assert_allclose(point, target - first - second, atol=1e-13)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("p", [1.2, 1.5, 2])
def test_example_4_3(p, accelerate):
    x = nr.Variable(2)
    ball = (np.diag([1.0, 0.0]) @ x).within(nr.sets.Ball(p=p))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - [2, 0]) / 2), [ball])
    assert problem.solve("dykstra", accelerate=accelerate).status == "optimal"
    assert_allclose(x.value, [1, 0], atol=1e-8)
    assert_allclose(ball.dual_value, [1, 0], atol=1e-8)


def test_a_point_that_stands_still_is_not_taken_for_the_answer():
    """From far away, the iterates rest at a corner of the box for many sweeps."""
    box, line = nr.sets.Box(-1, 1), nr.sets.Hyperplane([1, 1], 1)
    point = nr.project([-49, 50], line, box, method="dykstra", accelerate=False)
    assert_allclose(point, [0, 1], atol=1e-7)
