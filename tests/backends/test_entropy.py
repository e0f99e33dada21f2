"""Bregman projections and proximal Newton steps, against closed forms, plain iterations and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import expit, softmax

import nearpoint as nr

RNG = np.random.default_rng(0)
PRIOR, ROWS, COLUMNS = RNG.lognormal(0, 1, (7, 5)), RNG.dirichlet(np.ones(7)), RNG.dirichlet(np.ones(5))


def balanced(prior, rows, columns, *more):
    X = nr.Variable(np.shape(prior), name="X")
    rules = [(X.sum(1) == rows).named("rows"), (X.sum(0) == columns).named("columns")]
    problem = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(X, prior))), [rules, [rule(X) for rule in more]])
    return problem.solve(), rules


def ras(table, rows, columns):
    for _ in range(2000):
        table = table * (rows / np.maximum(table.sum(1), 1e-300))[:, None]
        table = table * columns / np.maximum(table.sum(0), 1e-300)
    return table


@pytest.mark.parametrize("unit", [1e-200, 1, 1e100])
def test_a_table_is_that_of_ras_and_the_duals_are_its_factors(unit):
    result, (rows, columns) = balanced(unit * PRIOR, ROWS, COLUMNS)
    assert (result.status, result.method) == (nr.OPTIMAL, "bregman")
    assert_allclose(result["X"], ras(PRIOR, ROWS, COLUMNS), rtol=1e-7)
    assert_allclose(
        np.log(unit * PRIOR / result["X"]), rows.dual_value[:, None] + columns.dual_value, atol=1e-7
    )


def test_zeros_of_the_prior_and_of_the_totals_are_exact():
    prior, rows = PRIOR * (1 - np.eye(7, 5)), np.r_[0, ROWS[1:] / ROWS[1:].sum()]
    result, (by_row, _) = balanced(prior, rows, COLUMNS)
    assert result.status == nr.OPTIMAL and not result["X"][0].any() and not result["X"].diagonal().any()
    assert_allclose(result["X"], ras(prior, rows, COLUMNS), rtol=1e-7)
    assert 700 < by_row.dual_value[0] < np.inf


def test_zeros_that_the_totals_only_imply():
    result, _ = balanced(np.triu(np.ones((6, 6))), 1, 1)
    assert result.status == nr.OPTIMAL
    assert_allclose(result["X"], np.eye(6), atol=1e-7)


def test_totals_over_many_orders_of_magnitude_are_each_met():
    truth = np.outer(np.geomspace(1e-9, 1e9, 7), np.geomspace(1e-4, 1e4, 5)) * PRIOR
    result, _ = balanced(PRIOR, truth.sum(1), truth.sum(0))
    assert result.status == nr.OPTIMAL
    assert_allclose(result["X"], truth, rtol=1e-6)


def test_a_prior_that_meets_its_totals_is_the_answer():
    result, _ = balanced(PRIOR, PRIOR.sum(1), PRIOR.sum(0))
    assert result.status == nr.OPTIMAL and abs(result.value) < 1e-20


def test_margins_that_clash_are_named_without_bystanders():
    result, _ = balanced(PRIOR, ROWS, 1.001 * COLUMNS, lambda X: (X <= 5).named("cap"))
    assert (result.status, result.conflict) == (nr.INFEASIBLE, ("rows", "columns"))
    result, _ = balanced(PRIOR * (np.arange(5) > 0), ROWS, COLUMNS)
    assert (result.status, result.conflict) == (nr.INFEASIBLE, ("columns",))


def test_a_domain_that_cannot_be_met_is_infeasible():
    x, X = nr.Variable(2), nr.Variable((2, 2), symmetric=True)
    for goal, rule in ((nr.entr(x[0] + x[1]), x <= -1), (nr.log_det(X), X[0, 0] == -1)):
        assert nr.Problem(nr.Maximize(goal), [rule]).solve().status == nr.INFEASIBLE


@pytest.mark.parametrize("sign", [1, -1])
def test_transport_with_hardly_any_smoothing_is_the_best_assignment(sign):
    cost, plan = sign * np.random.default_rng(1).random((30, 30)), nr.Variable((30, 30))
    goal = nr.sum(cost * plan) - 1e-5 * nr.sum(nr.entr(plan))
    assert (
        nr.Problem(nr.Minimize(goal), [plan.sum(0) == 1, plan.sum(1) == 1]).solve("bregman").status
        == nr.OPTIMAL
    )
    assert_allclose(plan.value[linear_sum_assignment(cost)], 1, atol=1e-3)


def test_pooled_priors_give_their_geometric_mean_and_follow_a_parameter():
    p, second = nr.Variable(5), nr.Parameter(5)
    goal = nr.sum(0.3 * nr.kl_div(p, PRIOR[0]) + 0.7 * nr.rel_entr(p, second))
    problem = nr.Problem(nr.Minimize(goal), [p.sum() == 1])
    for second.value in (PRIOR[1], PRIOR[2] * [0, 1, 1, 1, 1], PRIOR[3]):
        assert problem.solve("bregman").status == nr.OPTIMAL
        mean = PRIOR[0] ** 0.3 * second.value**0.7
        assert_allclose(p.value, mean / mean.sum(), rtol=1e-7)


def test_terms_written_one_by_one_become_one_block():
    p = nr.Variable(5)
    problem = nr.Problem(
        nr.Minimize(sum(nr.kl_div(p[k], PRIOR[0, k]) for k in (3, 1, 0, 4, 2))), [p.sum() == 1]
    )
    assert (
        problem.solve().method == "bregman" and sum(b.kind == "term" for b in problem.compile().blocks) == 1
    )
    assert_allclose(p.value, PRIOR[0] / PRIOR[0].sum(), rtol=1e-7)


def test_soft_margins_and_euclidean_entries_agree_with_cones():
    X, slack = nr.Variable((7, 5), bounds=[None, 0.3]), nr.Variable(7, nonneg=True)
    goal = nr.sum(nr.kl_div(X, PRIOR)) + 3 * nr.sum(nr.kl_div(X.sum(0), COLUMNS)) + nr.sum_squares(slack)
    problem = nr.Problem(nr.Minimize(goal + nr.sum_squares(nr.diff(X[0]))), [X.sum(1) <= ROWS + slack])
    ours, cones = problem.solve("bregman"), problem.solve("conic", warm_start=False)
    assert ours.status == cones.status == nr.OPTIMAL
    assert_allclose(ours[X], cones[X], atol=1e-5)


def test_a_slack_keeps_its_sign():
    p, slack = nr.Variable(2), nr.Variable(nonneg=True)
    goal = nr.sum(nr.kl_div(p, [1, 3])) + nr.square(slack)
    assert nr.Problem(nr.Minimize(goal), [p.sum() == 8 + slack]).solve("bregman").status == nr.OPTIMAL
    assert_allclose([*p.value, slack.value], [2, 6, 0], atol=1e-7)


def test_unknown_totals_balance_a_matrix_as_osborne_does():
    square, X, totals = PRIOR[:5], nr.Variable((5, 5)), nr.Variable(5, nonneg=True)
    problem = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(X, square))), [X.sum(0) == totals, X.sum(1) == totals])
    assert problem.solve("bregman").status == nr.OPTIMAL
    for k in 200 * [*range(5)]:
        factors = np.where(np.arange(5) == k, np.sqrt(square[:, k].sum() / square[k].sum()), 1)
        square = factors[:, None] * square / factors
    assert_allclose(X.value, square, rtol=1e-6)


def test_logistic_and_multinomial_fits_are_scipys():
    rng = np.random.default_rng(2)
    features, labels = rng.standard_normal((200, 4)), np.eye(3)[rng.integers(0, 3, 200)]
    w, W = nr.Variable(4, nonneg=True), nr.Variable((4, 3))
    binary = nr.sum(nr.logistic(features @ w)) - labels[:, 0] @ features @ w
    several = nr.sum(nr.log_sum_exp(features @ W, axis=1)) - nr.sum(labels * (features @ W))
    for goal in (binary, several):
        result = nr.Problem(nr.Minimize(goal)).solve()
        assert (result.status, result.method) == (nr.OPTIMAL, "proximal_newton")
    assert_allclose(features.T @ (softmax(features @ W.value, axis=1) - labels), 0, atol=1e-6)

    def loss(u):
        scores = features @ u
        return np.logaddexp(0, scores).sum() - labels[:, 0] @ scores, features.T @ (
            expit(scores) - labels[:, 0]
        )

    assert_allclose(
        w.value, minimize(loss, np.ones(4), jac=True, bounds=4 * [(0, None)], tol=1e-14).x, atol=1e-6
    )


def test_a_poisson_fit_keeps_the_rates_of_empty_counts_in_their_domain():
    times, counts, line = np.arange(6.0), np.array([0, 0, 0, 2, 5, 8]), nr.Variable(2)
    problem = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(counts, line[0] + line[1] * times))))
    assert problem.solve("proximal_newton").status == nr.OPTIMAL
    assert_allclose(line.value, [0, counts.sum() / times.sum()], atol=1e-6)
