"""Answers lie in the closed domains of atoms: exactly for plain entries, and also under a weight of 0."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr

MODELS = {
    "term": lambda m, x, v, A: (m.sum_squares(x - v) + m.sum(m.power(x, 1.5)), [A @ x <= 0.1]),
    "level": lambda m, x, v, A: (m.sum_squares(x - v), [m.sum(m.power(x, 1.5)) <= 1, A @ x <= 0.1]),
    "linear": lambda m, x, v, A: (v @ x + m.sum(m.power(x, 1.5)), [m.sum(x) == 1]),
    "roots": lambda m, x, v, A: (m.sum_squares(x - v), [m.sum(m.sqrt(x)) >= 5, A @ x <= 0.5]),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_answers_and_duals(name, seed):
    rng = np.random.default_rng(seed)
    v, A = rng.standard_normal(8), rng.standard_normal((3, 8))
    x, y = nr.Variable(8), cp.Variable(8)
    (objective, ours), (reference, theirs) = MODELS[name](nr, x, v, A), MODELS[name](cp, y, v, A)
    problem = cp.Problem(cp.Minimize(reference), theirs)
    with np.errstate(invalid="ignore"):
        problem.solve(cp.CLARABEL)
    assert nr.Problem(nr.Minimize(objective), ours).solve().status == "optimal"
    assert (x.value >= 0).all()
    assert objective.value == pytest.approx(problem.solution.opt_val, rel=1e-6)
    for mine, other in zip(ours, theirs):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=2e-3)


def test_a_vertex_at_a_domains_edge():
    x = nr.Variable(3)
    result = nr.Problem(nr.Minimize(x[0] + x[1] - x[2]), [nr.power(x, 3.3) <= 1]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(-1))
    assert (x.value >= 0).all()


def test_an_edge_follows_a_parameter_and_is_named_in_a_conflict():
    x, edge = nr.Variable(2), nr.Parameter(value=1.0)
    level, cap = (nr.power(x[0] - edge, 1.5) <= 8).named("level"), (x <= 2).named("cap")
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x + 3)), [level, cap])
    for edge.value in (1.0, -1.0):
        assert problem.solve().status == "optimal"
        assert x.value[0] >= edge.value and x.value == pytest.approx([edge.value, -3])
    edge.value = 3.0
    result = problem.solve()
    assert (result.status, set(result.conflict)) == ("infeasible", {"level", "cap"})


WEIGHTS = np.array([3.0, 0.0, 1.0])
TARGET = np.array([1.0, -2.0, 0.5])
MIXING = np.array([[1.0, 0.2, 0.0], [0.3, 1.0, -0.2], [0.0, 0.1, 1.0]])
CONFINING = {
    "log": lambda m, x: -m.log(x),
    "log1p": lambda m, x: -m.log1p(x),
    "entr": lambda m, x: -m.entr(x),
    "sqrt": lambda m, x: -m.sqrt(x),
    "inv_pos": lambda m, x: m.inv_pos(x),
    "power": lambda m, x: m.power(x, 1.5),
    "kl_div": lambda m, x: m.kl_div(x, np.array([1.0, 2.0, 3.0])),
    "joint": lambda m, x: m.rel_entr(x, x[::-1] + 1),
    "rows": lambda m, x: -m.log(MIXING @ x + 0.1),
    "concave operand": lambda m, x: -m.log(2 - m.square(x)),
    "inner atom": lambda m, x: m.exp(-m.sqrt(x)),
    "quad_over_lin": lambda m, x: m.hstack([m.quad_over_lin(x[k - 1] - 1, x[k]) for k in range(3)]),
    "log_det": lambda m, x: m.hstack(
        [-m.log_det(x[k] * np.eye(2) + 0.3 - 0.3 * np.eye(2)) for k in range(3)]
    ),
}


def weighted(m, name, role, x, weights, target):
    term, distance = weights @ CONFINING[name](m, x), m.sum_squares(x - target)
    if role == "term":
        return m.Problem(m.Minimize(distance + term), [m.sum(x) <= 2.5])
    level = CONFINING[name](cp, cp.Constant([1.2, 0.3, 0.8])).value
    return m.Problem(m.Minimize(distance), [m.sum(x) <= 2.5, term <= weights @ level + 0.05])


@pytest.mark.parametrize("role", ["term", "bound"])
@pytest.mark.parametrize("name", CONFINING)
def test_a_weight_of_zero_keeps_the_domain_as_it_comes_and_goes(name, role):
    x, weights = nr.Variable(3), nr.Parameter(3, nonneg=True)
    problem = weighted(nr, name, role, x, weights, TARGET)
    for weights.value in (WEIGHTS, np.ones(3), np.zeros(3), WEIGHTS, np.array([0.0, 1.0, 1.0])):
        y = cp.Variable(3)
        reference = weighted(cp, name, role, y, weights.value, TARGET)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            reference.solve(cp.CLARABEL)
        result = problem.solve()
        assert result.status == "optimal"
        # CVXPY's epigraph of a weightless logarithm only nears the edge.
        assert result.value == pytest.approx(reference.solution.opt_val, rel=1e-3)
        assert x.value == pytest.approx(y.value, abs=2e-3)
        for mine, other in zip(problem.constraints, reference.constraints):
            assert mine.dual_value == pytest.approx(other.dual_value, abs=5e-3)


@pytest.mark.parametrize(
    "total",
    [
        lambda w, u: w @ u,
        lambda w, u: nr.sum(nr.multiply(w, u)),
        lambda w, u: nr.sum(sp.csr_array(np.diag(w)) @ u),
        lambda w, u: sum(weight * u[k] for k, weight in enumerate(w)),
    ],
)
def test_counts_of_zero(total):
    p = nr.Variable(3)
    goal, whole = total(10 * WEIGHTS, nr.log(p)), nr.sum(p) == 1
    result = nr.Problem(nr.Maximize(goal), [whole]).solve()
    assert result.status == "optimal"
    assert p.value == pytest.approx([0.75, 0, 0.25], abs=1e-5) and p.value[1] >= 0
    assert result.value == pytest.approx(30 * np.log(0.75) + 10 * np.log(0.25))
    assert abs(whole.dual_value) == pytest.approx(40, rel=1e-4)
    p.value = np.array([0.75, 0, 0.25])
    assert goal.value == pytest.approx(result.value)


def test_an_objective_of_nothing_but_a_domain():
    x = nr.Variable(2)
    goal = nr.Minimize(3 - 0 * nr.sum(nr.log(x)))
    assert nr.Problem(goal, [nr.sum(x) == 0]).solve().value == 3
    assert x.value == pytest.approx([0, 0], abs=1e-8)
    assert nr.Problem(goal, [nr.sum(x) == -1]).solve().status == "infeasible"


def test_a_weightless_domain_is_named_in_a_conflict_and_leaves_a_stated_bound_its_dual():
    x = nr.Variable(3)
    level, cap, floor = (WEIGHTS @ nr.log(x) >= -9).named("level"), (x[1] <= -1).named("cap"), x >= 0
    goal = nr.Minimize(nr.sum_squares(x - TARGET))
    assert set(nr.Problem(goal, [cap, level]).solve().conflict) == {"level", "cap"}
    assert nr.Problem(goal, [floor, level]).solve().status == "optimal"
    assert floor.dual_value == pytest.approx([0, 4, 0], abs=1e-5)


def test_a_whole_power_has_no_domain_to_keep():
    x = nr.Variable(3)
    nr.Problem(nr.Minimize(nr.sum_squares(x - TARGET) + 0 * nr.sum(x**3 + x**4))).solve()
    assert x.value == pytest.approx(TARGET)


def test_a_batch_of_weights():
    p, weights = nr.Variable(3), nr.Parameter(3, nonneg=True, value=np.ones(3))
    stack = np.array([WEIGHTS, [1, 1, 2], [0, 0, 5], WEIGHTS])
    results = nr.Problem(nr.Maximize(weights @ nr.log(p)), [nr.sum(p) == 1]).solve_batch({weights: stack})
    for result, row in zip(results, stack):
        assert result.status == "optimal" and np.isfinite(result.value)
        assert result[p] == pytest.approx(row / row.sum(), abs=1e-5)


@pytest.mark.parametrize("role", ["term", "bound"])
@pytest.mark.parametrize("name", CONFINING)
def test_derivatives_beside_a_weight_of_zero(name, role):
    x, target = nr.Variable(3), nr.Parameter(3, value=TARGET)
    problem, direction = weighted(nr, name, role, x, WEIGHTS, target), np.array([0.3, 1, -0.6])
    rate, ends = problem.solve(requires_grad=True).jvp({target: direction})[x], []
    for target.value in (TARGET + 1e-2 * direction, TARGET - 1e-2 * direction):
        ends.append(problem.solve()[x])
    assert rate == pytest.approx((ends[0] - ends[1]) / 2e-2, abs=5e-3)


@pytest.mark.parametrize(
    "name", ["log", "log1p", "entr", "sqrt", "power", "kl_div", "rows", "concave operand"]
)
def test_the_derivative_in_a_weight_of_zero_is_one_sided(name):
    x, weights = nr.Variable(3), nr.Parameter(3, nonneg=True, value=WEIGHTS)
    problem, direction = weighted(nr, name, "term", x, weights, TARGET), np.array([0.3, 1, -0.6])
    result, seed = problem.solve(requires_grad=True), np.array([1.0, 2.0, -0.5])
    rate = result.jvp({weights: direction})[x]
    assert result.vjp({x: seed})[weights] @ direction == pytest.approx(seed @ rate, rel=1e-5)
    weights.value = WEIGHTS + 5e-3 * direction
    assert rate == pytest.approx((problem.solve()[x] - result[x]) / 5e-3, abs=1e-2)


@pytest.mark.parametrize(
    "pick", [lambda u: u[0], lambda u: (2 * u + 1)[0] / 2, lambda u: nr.hstack([u, u])[3]]
)
def test_an_entry_that_an_index_drops_is_free(pick):
    x = nr.Variable(3)
    assert nr.Problem(nr.Minimize(nr.sum_squares(x - TARGET) - pick(nr.log(x)))).solve().status == "optimal"
    assert x.value == pytest.approx([(1 + 3**0.5) / 2, -2, 0.5])
