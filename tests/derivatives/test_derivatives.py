"""Derivatives where textbook formulas fail: dependent rows, kinks, answers that are not unique, odd data."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from differences import check_batch, check_derivatives, inner, like
from differences import parameter as P
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import sets


def nearest(x, target, constraints):
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints)


def test_a_projection_on_equations_has_its_closed_form():
    rng, x = np.random.default_rng(0), nr.Variable(7)
    a, v, b = rng.standard_normal((3, 7)), P(rng.standard_normal(7)), P(rng.standard_normal(3))
    result, g = nearest(x, v, [a @ x == b]).solve(requires_grad=True), rng.standard_normal(7)
    gradients, inverse = result.vjp({x: g}), np.linalg.pinv(a)
    np.testing.assert_allclose(gradients[v], g - inverse @ a @ g, atol=1e-10)
    np.testing.assert_allclose(gradients[b], inverse.T @ g, atol=1e-10)


def test_an_entropic_projection_on_the_simplex_has_the_softmax_jacobian():
    x, scores = nr.Variable(5), P(np.array([0.3, -1.0, 2.0, 0.5, -30.0]))
    result = nr.Problem(nr.Maximize(scores @ x + nr.sum(nr.entr(x))), [nr.sum(x) == 1]).solve(
        requires_grad=True
    )
    soft = np.exp(scores.value) / np.exp(scores.value).sum()
    jacobian = [result.jvp({scores: unit})[x] for unit in np.eye(5)]
    np.testing.assert_allclose(jacobian, np.diag(soft) - np.outer(soft, soft), atol=1e-7)


@pytest.mark.parametrize("scale", [0.3, 30.0])
def test_the_dependent_sums_of_a_doubly_stochastic_matrix(scale):
    x, total = nr.Variable((7, 7)), P(1.0)
    scores = P(scale * np.random.default_rng(0).random((7, 7)))
    problem = nearest(x, scores, [x >= 0, nr.sum(x, axis=0) == total, nr.sum(x, axis=1) == total])
    assert check_derivatives(problem) > 0.1


def test_sides_that_move_apart_are_met_in_the_mean_by_both_products():
    rng, x = np.random.default_rng(0), nr.Variable((4, 4))
    rows, columns = P(np.ones(4)), P(np.ones(4))
    problem = nearest(x, rng.random((4, 4)), [nr.sum(x, axis=1) == rows, nr.sum(x, axis=0) == columns])
    result, g, d = problem.solve(requires_grad=True), rng.standard_normal((4, 4)), rng.random(4)
    change = result.jvp({rows: d})[x]
    np.testing.assert_allclose(change.sum(axis=1), d - d.mean() / 2, atol=1e-6)
    assert inner(g, change) == pytest.approx(result.vjp({x: g})[rows] @ d, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "qp", "conic", "dykstra", "admm", "augmented"])
def test_repeated_rows_by_any_method(method):
    rng, x = np.random.default_rng(3), nr.Variable(5)
    a, b = P(rng.standard_normal((4, 5))), P(rng.random(4))
    problem = nearest(x, P(5 * rng.standard_normal(5)), [a @ x <= b, a @ x <= b, 3 * (a @ x) <= 3 * b])
    assert check_derivatives(problem, method=method, step=1e-4) > 0.1


def one_sided(problem, parameter, x):
    here, value, rates = problem.solve()[x], parameter.value, []
    for step in (1e-5, -1e-5):
        parameter.value = value + step
        rates.append((problem.solve(tol=1e-11)[x] - here) / step)
    parameter.value = value
    return rates


@pytest.mark.parametrize("method", ["auto", "qp", "conic"])
def test_at_a_vertex_with_too_many_rows_the_derivative_is_one_sided(method):
    x, k = nr.Variable(6), P(2.0)
    problem = nearest(x, 3.0 * np.arange(6), [x.within(sets.CappedSimplex(k, 1))])
    result = problem.solve(method, requires_grad=True)
    change, sides = result.jvp({k: 1.0})[x], one_sided(problem, k, x)
    assert not np.allclose(*sides, atol=0.1) and any(np.allclose(change, s, atol=1e-3) for s in sides)
    assert result.vjp({x: np.arange(6)})[k] == pytest.approx(change @ np.arange(6))


@pytest.mark.parametrize("kind", ["bound", "ball", "abs", "cone", "psd", "radius", "weight"])
def test_at_a_kink_the_derivative_lies_between_those_of_the_sides(kind):
    x, p, first = nr.Variable(4), P(1.0), np.eye(4)[0]
    distance = nr.sum_squares(x - p * first)
    problem = {
        "bound": nearest(x, p * first, [x <= 1]),
        "ball": nearest(x, p * first, [nr.norm(x) <= 1]),
        "abs": nr.Problem(nr.Minimize(distance + 2 * nr.norm1(x))),
        "cone": nearest(x, p * first + first[::-1], [x.within(sets.NormCone())]),
        "psd": nearest(x, p * first, [x.reshape(2, 2) >> np.diag([1, -1])]),
        "radius": nearest(x, first, [x.within(sets.Ball(0, p))]),
        "weight": nr.Problem(nr.Minimize(nr.sum_squares(x - first) + 2 * p * nr.norm(x))),
    }[kind]
    change, sides = problem.solve(requires_grad=True).jvp({p: 1.0})[x], one_sided(problem, p, x)
    assert np.ptp(sides, axis=0).max() > 0.1
    assert (np.min(sides, axis=0) - 1e-3 <= change).all() and (change <= np.max(sides, axis=0) + 1e-3).all()


def test_a_prior_of_zero_has_its_one_sided_derivative():
    x, q = nr.Variable(3), P(np.array([1.0, 3.0, 0.0]))
    result = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(x, q))), [nr.sum(x) == 2]).solve(requires_grad=True)
    np.testing.assert_allclose(result.jvp({q: [0, 0, 1]})[x], [-1 / 8, -3 / 8, 1 / 2], atol=1e-6)


def test_the_edge_of_a_domain_holds_as_a_bound_does():
    x, shift = nr.Variable(4), P(np.array([0.1, 0.2, 0.3, 0.4]))
    objective = nr.sum_squares(x - P(np.array([-3.0, 2, -1, 1]))) + nr.sum(nr.power(x + shift, 2.5))
    assert check_derivatives(nr.Problem(nr.Minimize(objective), [nr.sum(x) <= 0.2])) > 0.1


@pytest.mark.parametrize("method", ["auto", "conic"])
@pytest.mark.parametrize("kind", ["face", "rank", "median", "segment", "anywhere"])
def test_an_answer_that_is_not_unique_is_refused(kind, method):
    x, p = nr.Variable(2, name="x"), P(1.0)
    problem = {
        "face": nr.Problem(nr.Minimize(nr.sum(x)), [nr.sum(x) >= p, x >= 0]),
        "rank": nr.Problem(nr.Minimize(nr.square(nr.sum(x) - p))),
        "median": nr.Problem(nr.Minimize(nr.norm1(x) + nr.norm1(x - p))),
        "segment": nr.Problem(nr.Minimize(nr.norm(x + 1) + nr.norm(x - p))),
        "anywhere": nr.Problem(None, [x >= p]),
    }[kind]
    result = problem.solve(method, requires_grad=True)
    for call in (lambda: result.vjp({x: [1, 1]}), lambda: result.jvp({p: 1})):
        with pytest.raises(nr.SolveError, match="answer for x is not unique"):
            call()


def test_a_unique_variable_has_a_gradient_beside_one_that_is_not():
    x, t = nr.Variable(3), nr.Variable(3)
    problem = nearest(x, P(np.array([0.1, -0.2, 0.3])), [nr.abs(x) <= t, nr.sum(t) <= 5])
    assert check_derivatives(problem, variables=[x]) > 0.1
    with pytest.raises(nr.SolveError, match="not unique"):
        problem.solve(requires_grad=True).vjp({t: np.ones(3)})


def linear_program(rng):
    x, a = nr.Variable(4), P(rng.standard_normal((12, 4)))
    return nr.Problem(nr.Maximize(P(rng.standard_normal(4)) @ x), [a @ x <= P(1 + rng.random(12))])


def square_system(rng):
    return nr.Problem(None, [P(rng.standard_normal((4, 4))) @ nr.Variable(4) == P(rng.standard_normal(4))])


def lasso(rng):
    x, a = nr.Variable(30), P(rng.standard_normal((15, 30)))
    return nr.Problem(nr.Minimize(nr.sum_squares(a @ x - P(rng.standard_normal(15))) + P(2.0) * nr.norm1(x)))


def least_deviations(rng):
    x = nr.Variable(3)
    return nr.Problem(nr.Minimize(nr.norm1(P(rng.standard_normal((20, 3))) @ x - P(rng.standard_normal(20)))))


def plain_distance(rng):
    x = nr.Variable(5)
    return nr.Problem(nr.Minimize(P(2.0) * nr.norm(x - P(rng.standard_normal(5)))), [nr.norm(x, 3) <= P(0.5)])


def markowitz(rng):
    x, root = nr.Variable(6, bounds=(0, P(0.4))), rng.standard_normal((6, 6))
    risk = nr.quad_form(x, P(root @ root.T, PSD=True))
    return nr.Problem(nr.Maximize(P(rng.random(6)) @ x - nr.exp(P(-1.0)) * risk), [nr.sum(x) == 1])


def weighted_correlation(rng):
    x, guess = nr.Variable((8, 8), symmetric=True), rng.uniform(-1, 1, (8, 8))
    misfit = nr.multiply(P(1 + rng.random((8, 8))), x - P(guess + guess.T))
    return nr.Problem(nr.Minimize(nr.sum_squares(misfit)), [x >> P(0.1) * np.eye(8), nr.diag(x) == 1])


def unsymmetric_matrix(rng):
    x = nr.Variable((7, 7))
    return nearest(x, P(rng.standard_normal((7, 7))), [x >> 0, x[0, 1] == P(0.3)])


def semidefinite_program(rng):
    x, cost = nr.Variable((7, 7), PSD=True), rng.standard_normal((7, 7))
    return nr.Problem(nr.Minimize(nr.trace(P(cost + cost.T) @ x)), [nr.diag(x) == P(1 + rng.random(7))])


def density_matrix(rng):
    x, guess = nr.Variable((3, 3), hermitian=True), like(rng, 1j * np.ones((3, 3)))
    guess = nr.Parameter((3, 3), hermitian=True, value=guess + guess.conj().T)
    return nearest(x, guess, [x >> 0, nr.trace(x) == P(4.0)])


def beam(rng):
    z, a = nr.Variable(4, complex=True), P(like(rng, 1j * np.ones((2, 4))))
    return nearest(z, P(like(rng, 1j * np.ones(4))), [a @ z == P(np.array([1j, 0.5])), nr.abs(z) <= P(0.9)])


def control(rng):
    states, inputs, start = nr.Variable((13, 2)), nr.Variable(12), P(np.array([2.0, -0.5]))
    a, b, limit = P(np.array([[1, 0.1], [0, 1]])), P(np.array([0.0, 0.1])), P(0.7)
    steps = [states[k + 1] == a @ states[k] + b * inputs[k] for k in range(12)]
    cost = nr.sum_squares(states) + P(0.1) * nr.sum_squares(inputs)
    return nr.Problem(nr.Minimize(cost), [states[0] == start, steps, [nr.abs(u) <= limit for u in inputs]])


def deconvolution(rng):
    x, kernel = nr.Variable(12, nonneg=True), P(np.array([0.2, 1.0, 0.4]))
    misfit = nr.convolve(kernel, x) - P(rng.random(14))
    return nr.Problem(nr.Minimize(nr.sum_squares(misfit) + P(0.1) * nr.tv(x)), [nr.cumsum(x) <= P(4.0)])


def data_of_data(rng):
    x, p, q = nr.Variable(3), P(1 + rng.random(3)), P(1 + rng.random(3))
    target = nr.kl_div(p, q) + nr.huber(p, P(1.2)) / nr.norm(q) + nr.quad_form(p, P(np.eye(3)))
    return nearest(x, target, [nr.norm(x / q) <= nr.sqrt(p[0]), nr.hstack([x, p]) <= 5])


def sparse_matrices(rng):
    a, form = sp.random_array((6, 20), density=0.4, rng=rng, format="csr"), sp.eye_array(20, format="csr")
    x, a, form = nr.Variable(20), nr.Parameter((6, 20), value=a), nr.Parameter((20, 20), value=form)
    cost = nr.quad_form(x - 1, form) + nr.sum_squares(x[:6] @ a) + nr.sum_squares(a.T @ x[6:12])
    return nr.Problem(nr.Minimize(cost), [x.within(sets.Polyhedron(a, P(np.ones(6))))])


def own_function(rng):
    x, scale = nr.Variable(4), P(1.3)
    term = nr.function(
        lambda u, s: np.cosh(s * u).sum(),
        lambda u, s: (s * np.sinh(s * u), u @ np.sinh(s * u)),
        x,
        scale,
        convex=True,
    )
    return nr.Problem(nr.Minimize(nr.sum_squares(x - P(rng.standard_normal(4))) + term), [nr.sum(x) == 1])


def formula(rng):
    x, (s, t, w) = nr.Variable(2), sympy.symbols("s t w")
    level = nr.formula(sympy.exp(w * s) + t**2, {s: x[0], t: x[1], w: P(0.8)}, convex=True)
    return nearest(x, P(np.array([2.0, 1.5])), [level <= P(2.0)])


MODELS = [
    linear_program, square_system, lasso, least_deviations, plain_distance, markowitz, weighted_correlation,
    unsymmetric_matrix, semidefinite_program, density_matrix, beam, control, deconvolution, data_of_data,
    sparse_matrices, own_function, formula,
]  # fmt: skip


@pytest.mark.parametrize("model", MODELS)
def test_a_model(model):
    problem = model(np.random.default_rng(0))
    assert check_derivatives(problem, step=1e-4, rtol=1e-3, tol=1e-10) > 0.01
    if model is not sparse_matrices:  # a layer takes arrays
        check_batch(problem)


@pytest.mark.parametrize("size", [(), (1,), (3,), (40,)])
@pytest.mark.parametrize(
    "kind", ["free", "bound", "fixed", "data", "ball", "unused", "repeated", "broadcast"]
)
def test_a_batch_of_the_smallest_models(kind, size):
    x, p = nr.Variable(size), P(0.4)
    constraints = {
        "free": [],
        "bound": [x >= p, x >= 0.1, x <= np.inf],
        "fixed": [x == p],
        "data": [p <= 1],
        "ball": [nr.norm(x) <= p],
        "unused": [0 * nr.sum(x) <= p, x.flatten()[:0] <= 1],
        "repeated": [nr.sum(x) <= -9 * p] * 2 + [2 * nr.sum(x) <= -18 * p],
        "broadcast": [p * x <= 0.1, nr.hstack([x, x]) <= 2],
    }[kind]
    problem = nearest(x, P(np.random.default_rng(0).normal(1, 1, size)), constraints)
    check_derivatives(problem)
    check_batch(problem)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
@pytest.mark.parametrize("cost", ["distance", "linear"])
def test_units_do_not_change_the_derivative(scale, cost):
    rng, rates = np.random.default_rng(0), []
    a, v, d = rng.standard_normal((8, 4)), 3 * rng.standard_normal(4), rng.standard_normal(8)
    for units, factor in ((np.ones(4), 1.0), (np.array([scale, 1, 1, scale**0.5]), scale)):
        x, b = nr.Variable(4), P(np.ones(8))
        objective = nr.sum_squares(x / units - v) if cost == "distance" else -v @ (x / units)
        constraints = [(a / units) @ x / factor <= b / factor, nr.norm(x / units) <= 2]
        result = nr.Problem(nr.Minimize(factor * objective), constraints).solve(requires_grad=True)
        rates.append(result.jvp({b: d})[x] / units)
    assert np.abs(rates[0]).max() > 0.01
    np.testing.assert_allclose(*rates, atol=1e-4)


def test_an_operator_is_never_written_out():
    rng, n = np.random.default_rng(0), 600
    a, v, g = (
        sp.random_array((200, n), density=0.02, rng=rng),
        P(rng.standard_normal(n)),
        rng.standard_normal(n),
    )
    x, rows, found = nr.Variable(n), nr.Parameter((200, n)), []
    for rows.value in (a, aslinearoperator(a)):
        result = nearest(x, v, [rows @ x <= 0.1, nr.norm(x) <= 15]).solve(requires_grad=True)
        found.append((result.vjp({x: g}), result.jvp({rows: aslinearoperator(a)})[x]))
    assert found[1][0][rows] is None and found[0][0][rows].nnz == a.nnz
    np.testing.assert_allclose(found[0][0][v], found[1][0][v], atol=1e-5)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-5)


def test_a_result_keeps_its_derivatives():
    rng = np.random.default_rng(0)
    problem = markowitz(rng)
    (x,), g = problem.variables(), rng.standard_normal(6)
    expected = problem.solve(requires_grad=True).vjp({x: g})
    result = problem.solve(requires_grad=True, warm_start=False)
    for parameter in problem.parameters():
        parameter.value = 1.5 * parameter.value
    problem.solve(requires_grad=True)
    for kept in (pickle.loads(pickle.dumps(result)), result, copy.deepcopy(result)):
        for one, other in zip(kept.vjp({x.name: g}).values(), expected.values(), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-7)


def test_what_has_no_derivative_says_why():
    x, p = nr.Variable(2, name="x"), P(np.ones(2), "p")
    problem = nearest(x, p, [nr.norm(x) <= 1, x[0] >= 2 * x[1]])
    with pytest.raises(nr.ModelError, match="requires_grad=True"):
        problem.solve().vjp({x: [1, 0]})
    with pytest.warns(nr.ConvergenceWarning), pytest.raises(nr.SolveError, match="iteration_limit"):
        problem.solve("dykstra", max_iter=0, warm_start=False, requires_grad=True).jvp({p: [1, 0]})
    with pytest.raises(nr.SolveError, match="infeasible"):
        nearest(x, p, [x >= 1, nr.sum(x) <= 0]).solve(requires_grad=True).vjp({x: [1, 0]})
    with pytest.raises(nr.ModelError, match="derivatives need a convex problem"):
        nearest(x, p, [x.within(sets.Sphere())]).solve(requires_grad=True)
    with pytest.raises(nr.ModelError, match="gives no derivatives"):
        problem.solve("newton_shqp", requires_grad=True)
    p.value = [0, 1]
    with pytest.raises(nr.SolveError, match="derivative in p is infinite"):
        nearest(x, nr.sqrt(p), []).solve(requires_grad=True).vjp({x: [1, 0]})
    kinked = nr.function(lambda u: np.abs(u).sum(), np.sign, x, convex=True)
    with pytest.raises(nr.SolveError, match="has a kink"):
        nr.Problem(nr.Minimize(nr.sum_squares(x - p - 0.1) + kinked)).solve(requires_grad=True).jvp(
            {p: [1, 0]}
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 0], "needs a mapping"),
        ({"p": [1, 0]}, "is not a variable"),
        ({"x": [1, 0, 0]}, r"has shape \(3,\)"),
        ({"x": [1, np.nan]}, "NaN"),
        ({"x": [1j, 0]}, "complex"),
    ],
)
def test_a_faulty_argument_is_named(given, message):
    result = nearest(nr.Variable(2, name="x"), P(np.ones(2), "p"), []).solve(requires_grad=True)
    with pytest.raises(nr.ModelError, match=message):
        result.vjp(given)


@pytest.mark.parametrize("tiny", [1e-9, 1e-11, 1e-14])
def test_a_tiny_weight_on_a_barrier_keeps_its_derivative(tiny):
    """With w₁ → 0, w₀ = 5 and the first-order condition of w₁ is 0.05 = b₁ / w₁."""
    w, budgets = nr.Variable(2), nr.Parameter(2, nonneg=True, value=[1, tiny])
    risk = nr.quad_form(w, np.array([[0.04, 0.01], [0.01, 0.09]])) / 2
    result = nr.Problem(nr.Minimize(risk - budgets @ nr.log(w)), [w >= 0]).solve(requires_grad=True)
    assert result.jvp({budgets: [0, 1]})[w][1] == pytest.approx(20, rel=1e-5)
    assert result.vjp({w: [0, 1]})[budgets][1] == pytest.approx(20, rel=1e-5)
