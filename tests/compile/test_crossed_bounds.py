"""Bounds that cross, and rows of zeros, in models that are not convex."""

import numpy as np
import pytest

import nearpoint as nr

CLASHES = {
    "a bound": lambda x: x[0] >= 2,
    "a parameter": lambda x: x[0] >= nr.Parameter(value=2.0),
    "an equation": lambda x: x[0] == 2,
    "a box": lambda x: x.within(nr.sets.Box(2, 3)),
    "a zero row": lambda x: np.zeros(2) @ x <= -1,
    "a row of zero parameters": lambda x: nr.Parameter(2, value=np.zeros(2)) @ x >= 1,
}
IDLE = {
    "a zero row": lambda x: np.zeros(2) @ x <= 1,
    "a row of zero parameters": lambda x: nr.Parameter(2, value=np.zeros(2)) @ x <= 1,
}


def bilinear(last):
    x = nr.Variable(2)
    return nr.Problem(nr.Minimize(x[0] * x[1]), [x >= 0, x <= 1, last(x)])


@pytest.mark.parametrize("method", ["auto", "palm_i", "newton_shqp", "sqp"])
@pytest.mark.parametrize("name", CLASHES)
def test_a_clash_is_infeasible(name, method):
    assert bilinear(CLASHES[name]).solve(method).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "palm_i", "newton_shqp", "sqp", "augmented_lbfgs"])
@pytest.mark.parametrize("name", IDLE)
def test_a_zero_row_that_holds_has_no_effect(name, method):
    result = bilinear(IDLE[name]).solve(method)
    assert result.status == "stationary" and result.value == pytest.approx(0, abs=1e-12)


def test_a_parameter_may_cross_a_bound_and_come_back():
    floor = nr.Parameter()
    problem = bilinear(lambda x: x[0] >= floor)
    for floor.value, status in [(0.5, "stationary"), (2.0, "infeasible"), (0.5, "stationary")]:
        assert problem.solve().status == status
