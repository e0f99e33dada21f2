"""Answers lie exactly in the closed domain of a power of plain entries."""

import cvxpy as cp
import numpy as np
import pytest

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
