"""Models that CVXPY cannot state or rarely meets, against closed forms."""

import operator

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
from nearpoint import sets

A = np.random.default_rng(0).standard_normal((2, 4))
V = np.array([1.0, 2.0, -3.0])
SETS = [
    sets.Box(-0.1, 0.3),
    sets.Halfspace(A[0], -1),
    sets.Affine(A, [1, 2]),
    sets.Polyhedron(A, [-1, -1]),
    sets.CappedSimplex(1, 0.3),
    sets.Monotone(),
    sets.Ball(A[0], 0.5, 3),
    sets.NormCone(1),
    sets.FromProjection(lambda v: np.maximum(v, 0), convex=True),
]


def nearest(x, target, *constraints):
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints)
    assert problem.solve("dykstra").status == "optimal"
    return x.value


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("region", SETS, ids=lambda region: type(region).__name__)
def test_slices_of_an_affine_expression_in_a_set(region, axis):
    X, target = nr.Variable((4, 4)), 2 * np.random.default_rng(1).standard_normal((4, 4))
    constraint = (2 * X + 1).within(region, axis=axis)
    expected = (np.apply_along_axis(region.project, axis, 2 * target + 1) - 1) / 2
    assert_allclose(nearest(X, target, constraint), expected, atol=1e-6)
    assert_allclose(constraint.dual_value, target - expected, atol=1e-5)


@pytest.mark.parametrize(
    ("constrain", "expected"),
    [
        (lambda x: [], V),
        (lambda x: [x[:0] <= 1, nr.norm(x) <= np.inf, x - x <= 1], V),
        (lambda x: nr.square(x) <= [np.inf, 1, 1], [1, 1, -1]),
        (lambda x: np.ones((2, 3)) @ x <= [np.inf, -3], V - 1),
        (lambda x: np.array([0, 2, -1]) * x <= 1, [1, 0.5, -1]),
        (lambda x: x[[0, 0, 1]] <= [-1, -2, 0], [-2, 0, -3]),
        (lambda x: sum(x[i % 3] for i in range(3000)) <= -3000, V - 1),
        (lambda x: nr.norm(nr.hstack([nr.norm(x[:2], 1), x[2]])) <= 1, np.array([0, 2, -3]) / 13**0.5),
    ],
)
def test_closed_form(constrain, expected):
    x = nr.Variable(3)
    assert_allclose(nearest(x, V, constrain(x)), expected, atol=1e-6)


def test_a_parameter_switches_a_nested_function_off_and_on():
    x, weight = nr.Variable(3), nr.Parameter()
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - V)), [weight * nr.norm(nr.pos(x)) <= 1])
    for value in (0.0, 1.0, 0.0, 2.0):
        weight.value = value
        assert problem.solve("dykstra").status == "optimal"
        assert_allclose(x.value, [*V[:2] / max(value * 5**0.5, 1), -3], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_unit_of_the_variable_does_not_matter(unit):
    def solve(x):
        return nearest(x, V, nr.norm(x) <= 1, nr.sum(nr.exp(x)) <= 2.5)

    assert_allclose(solve(nr.Variable(3) / unit), solve(nr.Variable(3)), atol=1e-6)


def test_a_variable_that_equals_its_transpose_keeps_its_dual_values():
    guess, found = np.random.default_rng(0).standard_normal((4, 4)), []
    for lang, options in ((nr, {}), (cp, {"solver": "SCS", "eps": 1e-10})):
        x = lang.Variable((4, 4))
        constraints = [operator.eq(x.T, x), x >> 0, x[0, 1] == 0.4, lang.norm(x[2]) <= 0.3]
        lang.Problem(lang.Minimize(lang.norm(x - guess, "fro")), constraints).solve(**options)
        found.append([x.value, constraints[0].dual_value - constraints[0].dual_value.T])
    np.testing.assert_allclose(*found, atol=1e-4)
    x = nr.Variable((2, 2))
    clash = [(x == x.T).named("mirror"), (x[0, 1] >= 1).named("above"), (x[1, 0] <= 0).named("below")]
    assert set(nr.Problem(None, clash).solve().conflict) == {"mirror", "above", "below"}
