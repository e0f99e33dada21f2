"""Answers in whole numbers, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from counting import CURVED_COSTS, CURVED_RULES, LINEAR_COSTS, LINEAR_RULES, check, needs_scip
from scipy.optimize import linear_sum_assignment

import nearpoint as nr

LINEAR = list(itertools.product(LINEAR_COSTS, LINEAR_RULES))
CURVED = [
    *itertools.product(CURVED_COSTS, LINEAR_RULES | CURVED_RULES),
    *itertools.product(LINEAR_COSTS, CURVED_RULES),
]


@pytest.mark.parametrize(("cost", "rule"), LINEAR)
def test_what_can_be_made_linear(cost, rule):
    for seed, scale in enumerate([1, 1e-7, 1e7], LINEAR.index((cost, rule))):
        check(cost, rule, seed, scale)


@needs_scip
@pytest.mark.parametrize(("cost", "rule"), CURVED)
def test_squares_and_cones(cost, rule):
    for seed, scale in enumerate([1, 1e-6], CURVED.index((cost, rule))):
        check(cost, rule, seed, scale)


def test_an_odd_sum_of_even_numbers():
    x = nr.Variable(2, integer=True)
    odd = (2 * (x[0] + x[1]) == 3).named("odd")
    for goal in (None, nr.Minimize(nr.sum_squares(x)), nr.Minimize(x[0])):
        result = nr.Problem(goal, [odd, x[0] <= 9]).solve()
        assert (result.status, result.conflict, x.value) == ("infeasible", ("odd",), None)


def test_the_nearest_permutation():
    target = np.random.default_rng(0).random((12, 12))
    P = nr.Variable((12, 12), boolean=True)
    result = nr.Problem(
        nr.Minimize(nr.sum_squares(P - target)), [P.sum(axis=0) == 1, P.sum(axis=1) == 1]
    ).solve()
    assert (result.status, result.method) == ("optimal", "mixed_integer")
    assert np.array_equal(P.value, np.eye(12)[linear_sum_assignment(target, maximize=True)[1]])


def test_seats_by_largest_remainders():
    quotas = 10**9 * np.random.default_rng(1).dirichlet(np.ones(30))
    seats, expected = nr.Variable(30, integer=True), np.floor(quotas)
    expected[np.argsort(expected - quotas)[: 10**9 - int(expected.sum())]] += 1
    assert (
        nr.Problem(nr.Minimize(nr.sum_squares(seats - quotas)), [seats.sum() == 10**9]).solve().status
        == "optimal"
    )
    assert np.array_equal(seats.value, expected)


def test_an_answer_far_from_the_continuous_one():
    x, target = nr.Variable(2, integer=True), np.array([0.3, 0.2])
    nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [97 * x[0] - 61 * x[1] == 5]).solve()
    line = np.array([(a, (97 * a - 5) // 61) for a in range(-200, 200) if (97 * a - 5) % 61 == 0])
    assert np.array_equal(x.value, line[np.linalg.norm(line - target, axis=1).argmin()])


@pytest.mark.parametrize("big", [1e3, 1e7, 1e9])
@pytest.mark.parametrize("has_scip", [False, pytest.param(True, marks=needs_scip)])
@pytest.mark.filterwarnings("ignore::nearpoint.ConvergenceWarning")
def test_a_big_constant_lets_nothing_through(big, has_scip, monkeypatch):
    """The second model's flows are bounded by nothing but the switches."""
    monkeypatch.setattr("nearpoint.backends.integer.method.is_installed", lambda name: has_scip)
    x, on = nr.Variable(3, nonneg=True), nr.Variable(3, boolean=True)
    for goal, rule, least in (([1, 2, 3] @ x, x.sum() >= 1, 32), (nr.abs(x[0] - x[1]), x[1] - x[2] >= 1, 31)):
        result = nr.Problem(nr.Minimize(goal + [50, 30, 40] @ on), [rule, x <= big * on]).solve()
        assert set(on.value) <= {0, 1}
        assert not x.value[on.value == 0].any()
        assert rule.violation() <= 1e-8
        assert result.bound <= least + 1e-9
        assert result.status == "feasible" or result.value == pytest.approx(least)
        assert result.status == "optimal" or (big > 1e7 and not has_scip)


@needs_scip
def test_continuous_entries_are_exact_with_the_others_fixed():
    rng = np.random.default_rng(2)
    A, y = rng.standard_normal((20, 7)), rng.standard_normal(20)
    beta, used = nr.Variable(7), nr.Variable(7, boolean=True)
    rules = [nr.abs(beta) <= 1e7 * used, used.sum() <= 3]
    assert nr.Problem(nr.Minimize(nr.sum_squares(A @ beta - y)), rules).solve().status == "optimal"
    best = list(min(itertools.combinations(range(7), 3), key=lambda s: np.linalg.lstsq(A[:, s], y)[1][0]))
    assert np.flatnonzero(beta.value).tolist() == best
    np.testing.assert_allclose(beta.value[best], np.linalg.lstsq(A[:, best], y)[0], rtol=1e-7)


def test_only_some_entries_are_whole():
    x = nr.Variable((2, 2), integer=[(0, 1)], boolean=[(1, 0)])
    nr.Problem(nr.Minimize(nr.norm1(x - 2.4))).solve()
    np.testing.assert_allclose(x.value, [[2.4, 2], [1, 2.4]])


def test_no_objective_no_least_and_a_least_of_zero():
    x = nr.Variable(3, integer=True)
    rule = [6, 10, 15] @ x == 1
    assert nr.Problem(None, [rule]).solve().status == "feasible"
    assert x.value @ [6, 10, 15] == 1
    assert nr.Problem(nr.Maximize(x[0]), [rule]).solve().status == "unbounded"
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - [1, 1, -1])), [rule]).solve()
    assert (result.status, result.value) == ("optimal", 0)


def test_a_set_behind_an_oracle():
    target, X = np.array([[0, 1.2, 5.3], [1.2, 0, 1.4], [5.3, 1.4, 0]]), nr.Variable((3, 3), integer=True)
    result = nr.Problem(nr.Minimize(nr.sum_squares(X - target)), [X.within(nr.sets.Metric())]).solve()
    assert result.status == "optimal"
    assert X.value.tolist() == [[0, 2, 4], [2, 0, 2], [4, 2, 0]]
